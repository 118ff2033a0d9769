"""One page on a treatment: its effect across tau, beside the sites."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iqreg._typing import Floats
from iqreg.report.plots import style
from iqreg.report.plots.forest import forest
from iqreg.report.view import EffectView


def _across_tau(ax: Axes, rows: pd.DataFrame, view: EffectView) -> None:
    _, ax = style.axes(ax, 0, 0)
    taus, level = rows.index.to_numpy(), f"{100 * (1 - view.alpha):g}%"
    drawn = rows.iloc[[0, 0]].set_axis(taus + [-0.02, 0.02]) if len(taus) == 1 else rows
    parts = [("new_site", 0.1, f"range at a new site, {level}")] * bool(
        rows["between_sd"].notna().any()
    )
    for name, alpha, label in [*parts, ("band", 0.3, f"{level} band, all τ at once")]:
        ends = drawn[f"{name}_lower"], drawn[f"{name}_upper"]
        ax.fill_between(drawn.index, *ends, color=style.BLUE, alpha=alpha, linewidth=0, label=label)
    ax.plot(taus, rows["effect"], "o-", color=style.BLUE, markersize=4, label="average")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xlim(0, 1)
    ax.set_xlabel("Quantile τ")
    style.legend_above(ax, columns=2)


def _by_arm(ax: Axes, sites: pd.DataFrame, arms: Floats, view: EffectView, tau: float) -> None:
    """Each site's adjusted quantile, against its one treatment."""
    _, ax = style.axes(ax, 0, 0)
    spread = pd.Series(arms).groupby(arms).rank(method="first", pct=True).to_numpy() - 0.5
    x = arms + 0.4 * spread * bool(view.levels)
    ax.vlines(x, sites["own"] - sites["own_se"], sites["own"] + sites["own_se"], color="#AAAAAA")
    label = "a site, ± one standard error"
    ax.plot(x, sites["own"], **style.HOLLOW, markersize=4, label=label)
    if view.levels:
        means = [
            np.average(sites["own"][arms == i], weights=sites["weight"][arms == i])
            for i in np.unique(arms)
        ]
        ax.hlines(
            means, np.unique(arms) - 0.3, np.unique(arms) + 0.3, color=style.BLUE, label="average"
        )
        style.label_columns(ax, view.levels)
    ax.set_xlabel(style.text(view.treatment))
    ax.set_ylabel(f"Adjusted {tau:g} quantile of {style.text(view.data.response)}")
    style.legend_above(ax, columns=2)


def page(view: EffectView, tau: float, fig: Figure | None) -> Figure:
    """A row for each contrast."""
    contrasts = list(view.sites.loc[tau].index.unique(0))
    fig = style.new_figure(fig, 11.0, 4.8 if len(contrasts) == 1 else 3.9 * len(contrasts))
    grid = fig.add_gridspec(len(contrasts), 2)
    for i, contrast in enumerate(contrasts):
        left, rows = fig.add_subplot(grid[i, 0]), view.table.xs(contrast, level=1)
        _across_tau(left, rows, view)
        names = map(style.text, (view.data.response, view.treatment, contrast))
        left.set_ylabel("Effect on {} of {}\n{}".format(*names))
        sites = view.sites.loc[tau].loc[contrast]
        if view.arms is None:
            overall, right = rows.loc[tau].rename(contrast), fig.add_subplot(grid[i, 1])
            forest(sites, overall, view.data.response, tau, view.alpha, right, 16)
            right.set_xlabel(f"Effect at τ = {tau:g}")
        elif i == 0:
            _by_arm(fig.add_subplot(grid[:, 1]), sites, view.arms, view, tau)
    return fig
