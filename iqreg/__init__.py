"""Invariant quantile regression: the predictors whose effects hold in every environment."""

from iqreg import baselines, datasets
from iqreg._version import __version__ as __version__
from iqreg.baselines.comparison import compare
from iqreg.design.censoring import Censored, Surv
from iqreg.discovery.discover import discover
from iqreg.discovery.network import DiscoveredNetwork
from iqreg.exceptions import (
    ConvergenceWarning,
    DataWarning,
    DirectionWarning,
    FailedFitWarning,
    InferenceWarning,
    IQRegWarning,
    NoInvariantSetWarning,
    SetAsideWarning,
    SimilarEnvironmentsWarning,
    UnitsWarning,
)
from iqreg.loading import load
from iqreg.model import InvariantQuantReg
from iqreg.results.effect import EffectResults
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.side_by_side import side_by_side
from iqreg.search import Auto, BranchAndBound, Enumerate, Gumbel, Optimizer, Problem, Stepwise

__all__ = [
    "Auto",
    "BranchAndBound",
    "Censored",
    "ConvergenceWarning",
    "DataWarning",
    "DirectionWarning",
    "DiscoveredNetwork",
    "EffectResults",
    "Enumerate",
    "FailedFitWarning",
    "Gumbel",
    "IQRegWarning",
    "InferenceWarning",
    "InvariantQuantReg",
    "InvariantQuantRegResults",
    "NoInvariantSetWarning",
    "Optimizer",
    "Problem",
    "QuantileProcess",
    "SetAsideWarning",
    "SimilarEnvironmentsWarning",
    "Stepwise",
    "Surv",
    "UnitsWarning",
    "baselines",
    "compare",
    "datasets",
    "discover",
    "load",
    "side_by_side",
]
