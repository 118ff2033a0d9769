"""One page on a treatment: its effect across quantiles or thresholds, beside the sites."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iqreg._typing import Floats
from iqreg.report.effect_headlines import position, target
from iqreg.report.plots import style
from iqreg.report.plots.forest import forest
from iqreg.report.view import EffectView


def _across(ax: Axes, rows: pd.DataFrame, view: EffectView) -> None:
    """Quantiles are joined by a band. Thresholds, and a lone quantile, stand apart."""
    _, ax = style.axes(ax, 0, 0)
    level, joined = view.confidence, not view.of_probabilities
    x = np.arange(len(rows)) if view.of_probabilities else rows.index.to_numpy()
    band = f"{level} band, all {'τ' if joined else 'thresholds'} at once"
    parts = [("new_site", 0.1, f"range at a new site, {level}")] * bool(
        rows["new_site_lower"].count()
    )
    parts += [("band", 0.3, band if len(rows) > 1 else f"{level} interval")]
    for name, alpha, label in parts:
        low, high = rows[f"{name}_lower"], rows[f"{name}_upper"]
        look: dict[str, Any] = {"color": style.BLUE, "alpha": alpha, "label": label}
        if joined and low.count() > 1:
            ax.fill_between(x, low, high, linewidth=0, **look)
        else:
            ax.vlines(
                x,
                low,
                high,
                linewidth=min(24, 150 / len(rows)) / (1 + 2 * (name == "band")),
                **look,
            )
    line = "o-" if joined else "o"
    ax.plot(x, rows["effect"], line, color=style.BLUE, markersize=4, label="average")
    ax.axhline(0, color="black", linewidth=0.6)
    if joined:
        ax.set(xlim=(0, 1), xlabel="Quantile τ")
    else:
        event, response = view.data.event, style.text(view.data.response)
        style.label_columns(ax, [event] if event else list(map(position, rows.index)))
        ax.set(xlim=(-0.6, len(rows) - 0.4), xlabel=response if event else f"{response} above")
    style.legend_above(ax, columns=2)


def _by_arm(ax: Axes, sites: pd.DataFrame, arms: Floats, view: EffectView, at: Any) -> None:
    """Each site's adjusted quantile or probability, against its one treatment."""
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
    ax.set_ylabel(style.text(f"Adjusted {target(view, at).removeprefix('the ')}", 40, 2))
    if view.of_probabilities:
        ax.set_ylim(max(ax.get_ylim()[0], -0.02), min(ax.get_ylim()[1], 1.02))
    style.legend_above(ax, columns=2)


def page(view: EffectView, at: Any, fig: Figure | None) -> Figure:
    """A row for each contrast. One cohort, or a mass point, has no panel of sites."""
    contrasts = list(view.table.loc[at].query("sites > 0").index)
    compared = view.data.n_env > 1 and at in view.sites.index.unique(0)
    with_sites = view.sites.loc[at].index.unique(0) if compared else []
    columns = 2 if len(with_sites) else 1
    height = 4.8 if len(contrasts) == 1 else 3.9 * len(contrasts)
    fig = style.new_figure(fig, 5.5 * columns, height)
    grid = fig.add_gridspec(len(contrasts), columns)
    for i, contrast in enumerate(contrasts):
        left, rows = fig.add_subplot(grid[i, 0]), view.table.xs(contrast, level=1)
        _across(left, rows, view)
        what = "the probability" if view.of_probabilities else style.text(view.data.response)
        left.set_ylabel(f"Effect on {what} of {style.text(view.treatment)}\n{style.text(contrast)}")
        if contrast not in with_sites:
            continue
        sites = view.sites.loc[at].loc[contrast]
        if view.arms is None:
            overall, right = rows.loc[at], fig.add_subplot(grid[i, 1])
            label = style.text(f"Effect on {target(view, at)}", 50, 2)
            forest(sites, overall, label, view.alpha, right, 16)
            if view.of_probabilities and view.levels:
                right.set_xlim(np.clip(right.get_xlim(), -1.03, 1.03).tolist())
        elif contrast == with_sites[0]:
            _by_arm(fig.add_subplot(grid[:, 1]), sites, view.arms, view, at)
    return fig
