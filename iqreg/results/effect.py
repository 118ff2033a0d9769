"""A treatment's effect across sites, on quantiles or probabilities."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from iqreg._validation import is_number, listing
from iqreg.report.view import DataView, EffectView
from iqreg.results.mixins import Summarised
from iqreg.storage.archive import PathLike, write
from iqreg.storage.states import read_effect, write_effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from iqreg.report.page import Page


class EffectResults(Summarised):
    """What `InvariantQuantReg.effect` returns. It holds estimates only, and no rows."""

    def __init__(self, view: EffectView) -> None:
        self._view = view

    def __getstate__(self) -> dict[str, Any]:
        return write_effect(self._view)

    def __setstate__(self, state: dict[str, Any]) -> None:
        data, fields = read_effect(state)
        self._view = EffectView(DataView(**data), **fields)

    def __repr__(self) -> str:
        return f"<EffectResults: {self._view.treatment} on {self._view.data.response}>"

    def save(self, path: PathLike) -> None:
        """Write the result to a file that `iqreg.load` opens."""
        write(self.__getstate__(), path)

    @property
    def table(self) -> pd.DataFrame:
        """A row per tau and contrast, or per threshold ``above`` and contrast.

        ``effect`` is the weighted average of the site-specific effects, with its ``std_err``,
        ``lower``, ``upper`` and ``pvalue``. ``band_lower`` and ``band_upper`` are simultaneous
        over tau. ``between_sd`` is the standard deviation of the sites' true effects, with
        ``between_sd_lower``, ``between_sd_upper`` and ``between_pvalue``. ``new_site_lower`` and
        ``new_site_upper`` give the range to expect at a new site. ``here_lower``,
        ``here_upper`` and ``here_pvalue`` are for the average in just these sites. Those nine are
        NaN if the treatment is constant within sites. ``sites`` counts those that inform it.

        An effect on probabilities also has each arm's ``reference_probability`` and
        ``probability``, and their ``ratio``, with ``ratio_lower``, ``ratio_upper``,
        ``ratio_here_lower`` and ``ratio_here_upper``. A dose has its ratio per unit.
        """
        return self._view.table.copy()

    @property
    def tests(self) -> pd.DataFrame:
        """By contrast, four p-values.

        "no effect" tests that the average is 0 at every tau, and "no effect here" the same for
        just these sites. The others are "same at every tau", or "threshold", and "same at every
        site".
        """
        return self._view.tests.copy()

    @property
    def sites(self) -> pd.DataFrame:
        """By tau, contrast and site: its ``weight``, and its ``own`` and ``shrunken`` effect.

        ``own`` is NaN for a site too small for a fit of its own, which still counts in the
        average. If the treatment is constant within sites, ``own`` is its adjusted
        quantile or probability.
        """
        return self._view.sites.copy()

    @property
    def by(self) -> pd.DataFrame | None:
        """With ``by=``: the ``effect`` at each level of the moderator, or its change per unit.

        ``explained`` is the share of the variance between sites that the moderator accounts for,
        ``residual_sd`` the remaining standard deviation, and ``pvalue`` tests for no moderation.
        """
        return None if self._view.by is None else self._view.by.copy()

    def summary(self) -> "Summary":
        """The effect in two sentences, and its tables."""
        from iqreg.report.effect_summary import effect_summary

        return effect_summary(self._view)

    def _page(self) -> "Page":
        from iqreg.report.assumptions import of_effect
        from iqreg.report.effect_summary import effect_summary
        from iqreg.report.page import Page, Plot

        view, plot = self._view, Plot("The estimated effects, with their intervals.", self.plot)
        title = f"The effect of {view.treatment} on {view.data.response}"
        return Page(title, effect_summary(view), [plot], list(of_effect(view)), view.call)

    def plot(
        self, *, tau: float | None = None, above: Any = None, fig: "Figure | None" = None
    ) -> "Figure":
        """The effect across quantiles or thresholds, beside the sites at one of them.

        That one is ``tau`` or ``above``; by default the most central.
        """
        from iqreg.report.plots.effect import page

        view, given = self._view, {"tau": tau, "above": above}
        wanted, known = given.pop(name := str(view.table.index.names[0])), view.positions
        if any(value is not None for value in given.values()):
            raise ValueError(f"This effect is indexed by {name}; pass {name}= instead.")
        if not known:
            raise ValueError(f"There is no estimate to plot. {view.warnings[0]}")
        if wanted is None:
            return page(view, view.most_central(list(view.sites.index.unique(0)) or known), fig)
        for at in known:
            if at == wanted or (is_number(at) and is_number(wanted) and abs(at - wanted) < 1e-9):
                return page(view, at, fig)
        raise ValueError(
            f"There is no effect at {name} = {wanted!r}; there are {listing(known, 20)}."
        )
