"""Average marginal effects and partial dependence plots."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iqreg._parallel import thread_limit
from iqreg._typing import Floats, Ints
from iqreg._validation import fraction
from iqreg.core.aliasing import not_estimable
from iqreg.design.variables import Variables
from iqreg.results.base import ResultsBase
from iqreg.results.partial_dependence import partial_dependence
from iqreg.results.prediction import interval, two_sided

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SLOPE = "dY/dX"
_CHUNK, _MOST_LEVELS = 50_000, 200


def _slopes(variables: Variables, name: Hashable, rows: Ints, step: float) -> Floats:
    """Central differences, which stay inside the data and do not cross 0."""
    everywhere = variables.frame[name].to_numpy(float)
    values, low, high = everywhere[rows], np.nanmin(everywhere), np.nanmax(everywhere)
    h = step * np.where(
        values == 0, np.nanstd(everywhere), np.minimum(np.nanstd(everywhere), np.abs(values))
    )
    h = np.maximum(h, 1e-3 * step * np.nanstd(everywhere) * (low < 0 < high))
    up, down = np.minimum(values + h, high), np.maximum(values - h, low)
    change = variables.at(name, up, rows) - variables.at(name, down, rows)
    return np.asarray(change / np.nan_to_num(up - down, nan=1.0))


def _is_differentiable(variables: Variables, name: Hashable, terms: list[int]) -> bool:
    """Not if a term jumps, as a threshold or a rounding does. ``terms`` owns each column."""
    n = len(variables.frame)
    rows = np.arange(0, n, n // 2000 + 1)
    try:
        coarse, fine = (_slopes(variables, name, rows, step) for step in (1e-4, 3e-5))
    except ValueError:  # the perturbed values are no levels of a factor
        return False
    sizes = np.abs(fine).mean(axis=1)
    converged = np.abs(coarse - fine).mean(axis=1) <= 0.02 * sizes + 1e-6 * sizes.max()
    return bool(converged.all() and pd.Series(sizes).groupby(terms).max().all())


def _across_steps(variables: Variables, name: Hashable, used: Ints, terms: list[int]) -> list[Any]:
    """Two values between which every term changes: the quartiles, or else a wider pair.

    If none does, as for the indicator of a range, the lowest value and one that differs most.
    """
    ordered = variables.frame[name].iloc[used].dropna().sort_values()
    rows = used[:: len(used) // 200 + 1]

    def changed(pair: list[Any]) -> int:
        low, high = (variables.at(name, value, rows) for value in pair)
        return int(pd.Series((low != high).any(axis=1)).groupby(terms).any().sum())

    values, n = ordered.tolist(), len(ordered)
    pairs = [[values[i], values[-1 - i]] for i in (n // 4, n // 10, n // 40, 0)]
    for pair in pairs:
        if changed(pair) == len(set(terms)):
            return pair
    distinct = list(dict.fromkeys(values))
    others = distinct[1 :: len(distinct) // 200 + 1]
    return max([*pairs, *([values[0], other] for other in others)], key=changed)


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Margins(ResultsBase):
    def _contrasts(self, variables: Variables, name: Hashable) -> Iterator[tuple[str, Floats]]:
        """Each one's label, and the mean change that it makes to the variable's columns."""
        sample, terms = self._numeric.sample, self._design.encoding.terms
        used = np.flatnonzero(~np.isin(sample.env, self._record.aside))
        parts = np.array_split(used, len(used) // _CHUNK + 1)
        mass, levels = sample.mass / sample.mass[used].sum(), variables.levels(name)
        owners = [t for t in variables.reading(name) for _ in terms[t].columns]
        if levels is None and _is_differentiable(variables, name, owners):
            slopes = [_slopes(variables, name, r, 1e-4) @ mass[r] for r in parts]
            yield SLOPE, np.sum(slopes, axis=0)
            return
        if levels is None or len(levels) > _MOST_LEVELS:
            levels = _across_steps(variables, name, used, owners)
        means = [
            np.sum([variables.at(name, v, r) @ mass[r] for r in parts], axis=0) for v in levels
        ]
        for level, mean in zip(levels[1:], means[1:], strict=True):
            yield f"{_label(level)} - {_label(levels[0])}", mean - means[0]

    def margins(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Average marginal effects and contrasts of the variables that the selected terms read.

        They are averages over the fitted rows, with their weights, and are on the scale of the
        response as the formula writes it. Errors take those rows as given.

        Returns
        -------
        DataFrame
            Indexed by variable and contrast. A number has the contrast "dY/dX", its average
            slope. A factor, or a number with two values, has each level less the reference. A
            number that enters by steps, as in ``I(x > 0)``, has its upper quartile less its lower,
            or a wider pair of values if that is what it takes to cross a step.
            The columns are ``effect``, ``std_err``, ``lower``, ``upper`` and ``pvalue``.
        """
        record, p = self._record, len(self._fitted)
        variables, index, rows = Variables(self._design, record.terms), [], []
        self._warn_of_ties("margins")
        for name in variables.frame:
            for label, change in self._contrasts(variables, name):
                index.append((name, label))
                rows.append(np.bincount(variables.columns(name), change, p))
        weights, covariance = np.array(rows, float).reshape(len(rows), p), record.details.covariance
        unknown = np.where(not_estimable(weights, record.null_space), np.nan, 1.0)
        labels = pd.MultiIndex.from_tuples(index, names=["variable", "contrast"])
        effect = pd.Series(weights @ record.coefficients[:p] * unknown, labels)
        error = pd.Series(np.linalg.norm(weights @ covariance.root[:p], axis=1) * unknown, labels)
        lower, upper = interval(effect, error, alpha, covariance.df).T.to_numpy()
        pvalue = two_sided((effect / error).to_numpy(), covariance.df)
        return pd.DataFrame(
            {"effect": effect, "std_err": error, "lower": lower, "upper": upper, "pvalue": pvalue}
        )

    def plot_partial(self, term: str, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """The fitted quantile against one variable, averaged over the others.

        It has a pointwise band, a rug, and each environment's own curve, which lies along the
        common one if the effect is invariant. A left-out term is shown as if it were added.

        Parameters
        ----------
        term : str
            A variable, or a term that reads only one.
        """
        from iqreg.report.plots.curves import partial

        alpha, name = fraction("alpha", alpha), Variables.find(self._design.encoding, term, "term")
        with thread_limit(self._record.n_jobs):
            return partial(partial_dependence(self._numeric, self._record, name, alpha), ax)
