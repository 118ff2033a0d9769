"""Best-subset search over the terms, with one file per optimizer."""

from iqreg.search.auto import Auto
from iqreg.search.branch_and_bound import BranchAndBound
from iqreg.search.enumeration import Enumerate
from iqreg.search.gumbel import Gumbel
from iqreg.search.problem import Optimizer, Problem
from iqreg.search.stepwise import Stepwise

__all__ = ["Auto", "BranchAndBound", "Enumerate", "Gumbel", "Optimizer", "Problem", "Stepwise"]

BUILT_IN: dict[str, type] = {
    optimizer.name: optimizer for optimizer in (Auto, BranchAndBound, Enumerate, Gumbel, Stepwise)
}
