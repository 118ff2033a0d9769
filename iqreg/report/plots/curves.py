"""The fitted quantiles against one variable."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from iqreg._typing import Floats
from iqreg.report.plots import style
from iqreg.report.view import PartialView

_NAMED = 6  # environments that get a colour and a name
_MOST_MARKS = 5000


def _own_curves(ax: Axes, x: Floats, view: PartialView) -> list[Any]:
    """Draw the environments' curves, and return their entries for the legend."""
    shown = view.site_curves.notna().any(axis=1).to_numpy()
    by_site, aside, named = view.site_curves[shown], view.aside[shown], shown.sum() <= _NAMED
    marker, handles = "" if view.rug is not None else ".", []
    for i, (label, row) in enumerate(
        zip(style.texts(by_site.index, 20), by_site.to_numpy(), strict=True)
    ):
        colour = style.line_style(i + 1)["color"] if named else style.GREY
        handles += ax.plot(
            x,
            row,
            "--" if aside[i] else "-",
            marker=marker,
            color=style.VERMILION if aside[i] and not named else colour,
            linewidth=1 if named else 0.7,
            alpha=0.85 if named else float(np.clip(3 / np.sqrt(len(by_site)), 0.15, 0.6)),
            label=f" {label}{' (set aside)' * bool(aside[i])}",  # a leading _ would hide it
        )
    if named:
        return handles
    label = f"each {style.text(by_site.index.name, 20)} alone"
    label += f" ({len(by_site)} of {len(view.site_curves)})" * (
        len(by_site) < len(view.site_curves)
    )
    odd = Line2D([], [], color=style.VERMILION, linestyle="--", linewidth=0.7, label="set aside")
    return [
        Line2D([], [], color=style.GREY, linewidth=0.7, label=label),
        *[odd] * bool(aside.any()),
    ]


def partial(view: PartialView, ax: Axes | None) -> Figure:
    fig, ax = style.axes(ax, 6.4, 4.4)
    x = np.arange(len(view.grid), dtype=float) if view.rug is None else np.array(view.grid)
    level = f"{100 * (1 - view.alpha):g}%"
    label = "if added (it is left out)" if view.left_out else "common fit"
    handles, common = _own_curves(ax, x, view), dict[str, Any](color=style.BLUE, zorder=3)
    if view.rug is None:
        ax.vlines(x, *view.band, linewidth=2, **common)
        first = ax.plot(x, view.curve, "o", label=f"{label}, {level} interval", **common)
        style.label_columns(ax, view.grid)
        ax.set_xlim(-0.4, len(x) - 0.6)
    else:
        ax.fill_between(x, *view.band, alpha=0.25, linewidth=0, **common)
        first = ax.plot(x, view.curve, linewidth=2.2, label=f"{label}, {level} band", **common)
        rug = np.sort(view.rug)[:: len(view.rug) // _MOST_MARKS + 1]
        alpha = float(np.clip(10 / np.sqrt(len(rug)), 0.1, 0.6))
        ax.plot(rug, np.full(len(rug), 0.02), "k|", transform=ax.get_xaxis_transform(), alpha=alpha)
    values = view.site_curves.to_numpy()[view.site_curves.notna().to_numpy()]
    ends = np.r_[view.band.ravel(), np.quantile(values, [0.01, 0.99]) if len(values) else []]
    low, high = np.nanmin(ends), np.nanmax(ends)
    if high > low:  # a few outlying environments would squeeze all the others
        ax.set_ylim(low - 0.1 * (high - low), high + 0.05 * (high - low))
    ax.set_xlabel(style.text(view.variable, 60))
    levels = "\nwith each environment's intercept removed" * view.env_intercepts
    ax.set_ylabel(f"{view.tau:g} quantile of {style.text(view.response)}{levels}")
    style.legend_above(ax, [*first, *handles], 3)
    return fig
