"""What the baselines share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg._validation import lists_options
from iqreg.core.terms import TermSet
from iqreg.design import build
from iqreg.design.design import Design
from iqreg.design.namespace import caller_namespace
from iqreg.results.mixins import Summarised
from iqreg.results.specification import NumericDesign, Specification

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class BaselineResults(Summarised):
    """What a baseline's ``fit`` returns.

    Attributes
    ----------
    params : Series
        Coefficients of all design columns, 0 where not selected.
    selected : list of str
        The selected terms; all of them for a method that does not select.
    pvalues : Series or None
        Per term, for the two kinds of ICP.
    accepted : list of list of str, or None
        The sets that ICP accepts.
    """

    def __init__(
        self,
        model: Specification,
        design: Design,
        params: Floats,
        terms: TermSet,
        pvalues: Any = None,
        accepted: list[list[str]] | None = None,
    ) -> None:
        self.model, self._design, self._terms, self.accepted = model, design, terms, accepted
        self.params = pd.Series(params, model.exog_names)
        self.selected = NumericDesign(design).names(terms)
        self.pvalues = None if pvalues is None else pd.Series(pvalues, model.term_names, float)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of 0.1.0 hold the design only in the model.
        vars(self).update({**state["model"].__getstate__(), **state})

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results: selected={self.selected}>"

    def predict(self, new: Any) -> pd.Series:
        """The fitted value of each new row."""
        rows = self._design.rows(new, self._terms, None)
        return pd.Series(self.params.to_numpy() @ rows.x, rows.labels)

    def summary(self) -> "Summary":
        """The coefficients."""
        from iqreg.report.tables import Report, Table, number

        rows = [(name, number(value)) for name, value in self.params.items()]
        return Report([Table(rows, ["", "coef"], title=type(self.model).__name__)])


class Baseline(Specification):
    """A model without row weights or clusters."""

    def __init__(self, design: Design) -> None:
        if design.censoring:
            raise ValueError(
                f"{type(self).__name__} cannot take a censored response. Use InvariantQuantReg, "
                "whose fit(gamma=0) is the pooled censored quantile regression."
            )
        super().__init__(design)

    @classmethod
    @lists_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        env: Any,
        *,
        env_weights: str | Mapping[Any, float] = "size",
        missing: str = "drop",
    ) -> Self:
        """Build the model as `InvariantQuantReg.from_formula` does."""
        args = build.ModelArguments(env, env_weights=env_weights, missing=missing)
        return cls(build.from_formula(formula, data, args, caller_namespace()))

    def _blocks(self) -> list[tuple[Floats, Floats]]:
        """Each environment's (rows, columns) design and its response."""
        sample = self._numeric.sample
        return [(sample.x[:, r].T, sample.y[r]) for r in map(sample.rows, range(sample.n_env))]

    def _moments(self) -> tuple[Floats, Floats]:
        """Each environment's X'X / n and X'y / n."""
        blocks = self._blocks()
        return np.array([x.T @ x / len(y) for x, y in blocks]), np.array(
            [y @ x / len(y) for x, y in blocks]
        )

    def _least_squares(self, columns: Ints) -> Floats:
        """Pooled least squares on some columns, as a vector over all of them."""
        sample, params = self._numeric.sample, np.zeros(len(self._numeric.sample.x))
        root = np.sqrt(sample.mass)
        params[columns] = least_squares((sample.x[columns] * root).T, sample.y * root)
        return params


def least_squares(x: Floats, y: Floats) -> Floats:
    """Least squares with columns scaled first, so that units do not decide the rank."""
    size = np.linalg.norm(x, axis=0) + 1e-300
    return np.linalg.lstsq(x / size, y, rcond=1e-14)[0] / size
