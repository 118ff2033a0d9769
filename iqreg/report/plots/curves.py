"""The fitted quantiles against one variable."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from iqreg._typing import Floats, Ints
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


def centiles(
    curves: pd.DataFrame,
    rows: pd.Series,
    sides: Ints,
    observed: tuple[float, float],
    held: Mapping[Hashable, Any],
    ax: Axes | None,
) -> Figure:
    """``curves`` has a column per tau. It and the responses ``rows`` have x as their index.

    ``sides`` says on which side each is censored, if on any, and ``observed`` how far any goes.
    """
    fig, ax = style.axes(ax, 6.4, 4.6)
    step = len(rows) // (4 * _MOST_MARKS) + 1
    rows, sides = rows.iloc[::step], sides[::step]
    alpha = float(np.clip(12 / np.sqrt(len(rows) + 1), 0.08, 0.6))
    look: dict[str, Any] = {"markersize": 3, "alpha": alpha, "rasterized": True}
    ax.plot(rows[sides == 0], ".", color=style.GREY, **look)
    for side, marker, label in ((1, "^", "censored, so higher"), (-1, "v", "censored, so lower")):
        if (sides == side).any():
            ax.plot(rows[sides == side], marker, color=style.VERMILION, label=label, **look)
            ax.legend(frameon=False, fontsize="small")
    for tau, values in curves.items():
        look = {"color": style.BLUE, "linewidth": 2 if tau == 0.5 else 1.1}
        ax.plot(curves.index, values.where(inside := values.between(*observed)), **look)
        if not inside.all():
            ax.plot(curves.index, values, ":", **look)
    curves = curves.dropna(axis=1)
    low, high = np.nanmin(curves), np.nanmax(curves)
    if high > low:  # a few far rows would squeeze the curves
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - 0.5 * (high - low)), min(top, high + 0.5 * (high - low)))
    gap, ends = 0.04 * np.ptp(ax.get_ylim()), curves.iloc[-1].to_numpy()
    steps = gap * np.arange(len(ends))
    places = np.maximum.accumulate(ends - steps) + steps  # so that no two labels overlap
    for tau, place in zip(curves.columns, places - np.mean(places - ends), strict=True):
        ax.annotate(
            f"{100 * tau:g}%",
            (curves.index[-1], place),
            (4, 0),
            textcoords="offset points",
            va="center",
            color=style.BLUE,
            fontsize="small",
            annotation_clip=False,
        )
    ax.set_xlabel(style.text(curves.index.name, 60))
    ax.set_ylabel(style.text(rows.name, 45))
    if held:
        said = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in held.items())
        ax.set_title(
            style.text(f"Curves at {', '.join(said)}", 80, 2), fontsize="small", loc="left"
        )
    return fig
