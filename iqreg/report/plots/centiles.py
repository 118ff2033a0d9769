"""Reference curves, and the shares of rows below them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from iqreg.report.plots import style
from iqreg.report.view import CentilesView

_MOST_MARKS = 20_000


def _panels(n: int, fig: Figure | None) -> tuple[Figure, list[Axes]]:
    columns = 2 if n == 4 else min(n, 3)
    rows = -(-n // columns)
    fig = style.new_figure(fig, 6.4 if n == 1 else 5.2 * columns, 4.6 if rows == 1 else 3.8 * rows)
    first = fig.add_subplot(rows, columns, 1)
    others = (
        fig.add_subplot(rows, columns, i + 1, sharex=first, sharey=first) for i in range(1, n)
    )
    return fig, [first, *others]


def _draw(view: CentilesView, ax: Axes, limits: tuple[float, float]) -> None:
    _, ax = style.axes(ax, 0, 0)
    curves, rows, sides, held = view.curves, view.rows, view.sides, view.held
    step = len(rows) // (_MOST_MARKS) + 1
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
        ax.plot(curves.index, values.where(inside := values.between(*view.observed)), **look)
        if not inside.all():
            ax.plot(curves.index, values, ":", **look)
    curves = curves.dropna(axis=1)
    ax.set_ylim(limits)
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


def centile_panels(views: Sequence[CentilesView], ax: Axes | None, fig: Figure | None) -> Figure:
    """The panels share their axes. A few far rows may not squeeze the curves."""
    fig, axes = _panels(len(views), fig) if ax is None else (ax.figure.figure, [ax])
    fitted, rows = (
        np.concatenate([np.ravel(getattr(view, name)) for view in views])
        for name in ("curves", "rows")
    )
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    room = 0.5 * (high - low) or np.inf
    low, high = max(rows.min(initial=low), low - room), min(rows.max(initial=high), high + room)
    margin = 0.04 * (high - low) or 1.0
    for view, each in zip(views, axes, strict=True):
        _draw(view, each, (low - margin, high + margin))
    return fig


def shares_below(table: pd.DataFrame, fig: Figure | None) -> Figure:
    """``table`` is that of a process's diagnostics(). Shares are on the normal scale."""
    (_, by, x), taus = table.index.names, table.index.unique(0)
    fig, axes = _panels(len(groups := table.index.unique(1)), fig)
    ends = ndtri([taus.min(), taus.max()]) + [-0.8, 0.8]
    for group, ax in zip(groups, axes, strict=True):
        style.axes(ax, 0, 0)
        for i, tau in enumerate(taus):
            rows, colour = table.loc[tau].loc[group], style.line_style(i)["color"]
            at, z = pd.IntervalIndex(rows.index).mid, ndtri(rows["share_below"]).clip(*ends)
            limits = (ndtri((tau + k * rows["share_below_se"]).clip(0, 1)) for k in (-2, 2))
            look: dict[str, Any] = {"color": colour, "linewidth": 0, "alpha": 0.13}
            ax.fill_between(at, *(limit.clip(*ends) for limit in limits), **look)
            ax.axhline(ndtri(tau), color=colour, linewidth=0.6)
            ax.plot(at, z, "o-", color=colour, markersize=3.5, linewidth=1)
            ax.plot(at[rows["misfit"]], z[rows["misfit"]], "kx", markersize=9)
        ax.set_yticks(ndtri(taus), [f"{100 * tau:g}%" for tau in taus])
        ax.set_xlabel(f"{style.text(x, 40)}, at the middle of each band")
        ax.set_ylabel("Share of rows below each curve")
        name = style.text(f"{by} = {group}", 40) + "\n" if len(groups) > 1 else ""
        key = "Shaded: ± 2 standard errors. A cross marks a clear misfit."
        ax.set_title(name + key, fontsize="small", loc="left")
    return fig
