"""Fits along a range of gammas."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from iqreg._parallel import run_all
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.estimators.options import Options
from iqreg.inference.fitting import fit_sample
from iqreg.results.display import Summarised
from iqreg.results.specification import Specification
from iqreg.search.terms import Terms, TermSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class GammaPath(Summarised):
    """What `InvariantQuantReg.gamma_path` returns.

    Attributes
    ----------
    tau : float
    params : DataFrame
        Coefficients, with a row per gamma.
    selected : dict
        The selected terms at each gamma.
    pvalues : Series
        The invariance test of each selected set.
    """

    tau: float
    params: pd.DataFrame
    selected: dict[float, list[str]]
    pvalues: pd.Series
    _spreads: pd.Series  # the standard deviation of each column but the intercept

    def __repr__(self) -> str:
        return f"<GammaPath: tau={self.tau:g}, gammas={list(self.selected)}>"

    def summary(self) -> "Summary":
        """The selected set and its test at each gamma."""
        from iqreg.results.tables import Report, Table, pvalue

        rows = [(f"{g:g}", pvalue(self.pvalues[g]), ", ".join(s)) for g, s in self.selected.items()]
        title = f"Gamma path at tau = {self.tau:g}"
        return Report([Table(rows, ["gamma", "invariance p", "selected"], "lll", title)])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Slopes per standard deviation against gamma, shaded where the test rejects."""
        from iqreg.plots.paths import gamma_path

        return gamma_path(self.params[self._spreads.index] * self._spreads, self.pvalues, ax)


def _point(sample: Sample, terms: Terms, options: Options) -> tuple[TermSet, Floats, float]:
    fit = fit_sample(sample, terms, options)
    return fit.terms, fit.coefficients[: len(sample.x)], fit.evidence.test(fit.terms).pvalue


def run_gamma_path(
    model: Specification,
    sample: Sample,
    options: Options,
    gammas: list[float],
    n_jobs: int | None,
    progress: bool,
) -> GammaPath:
    tasks = [(sample, model._terms, replace(options, gamma=gamma)) for gamma in gammas]
    points = run_all(_point, tasks, label="gamma path", n_jobs=n_jobs, progress=progress)
    sets, coefficients, pvalues = zip(*points, strict=True)
    index, spreads = (
        pd.Index(gammas, name="gamma"),
        pd.Series(sample.x.std(axis=1), model.exog_names),
    )
    return GammaPath(
        options.tau,
        pd.DataFrame(list(coefficients), index, model.exog_names),
        dict(zip(gammas, map(model._names, sets), strict=True)),
        pd.Series(pvalues, index, name="pvalue"),
        spreads[[j != sample.intercept for j in range(len(spreads))]],
    )
