"""A line per term, along gamma or along the steps of annealing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from iqreg.report.plots import style

_MOST_NAMED = 14


def _lines(ax: Axes, x: Any, table: pd.DataFrame, named: Sequence[str], marker: str) -> list[Any]:
    """Draw the named columns in colour and the rest in grey; return the legend's handles."""
    named = list(named)[:_MOST_NAMED]
    others = table.drop(columns=named)
    handles: list[Any] = []
    for i, (name, label) in enumerate(zip(named, style.texts(named), strict=True)):
        handles += ax.plot(
            x, table[name], marker=marker, markersize=3, zorder=3, **style.line_style(i)
        )
        handles[-1].set_label(f" {label}")  # a legend hides a label that starts with _
    if others.shape[1]:
        ax.plot(x, others.to_numpy(), color="#BBBBBB", linewidth=0.8)
        handles.append(Line2D([], [], color="#BBBBBB", label=f" {others.shape[1]} more"))
    return handles


def _legend(ax: Axes, handles: list[Any]) -> None:
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


def gamma_path(slopes: pd.DataFrame, pvalues: pd.Series, ax: Axes | None) -> Figure:
    """Gammas stand at equal steps, which suits a geometric grid and leaves room for 0."""
    fig, ax = style.axes(ax, 7.5 + style.label_room(slopes.columns), 4.0)
    x, size = np.arange(len(slopes)), slopes.abs().max()
    handles = _lines(ax, x, slopes, list(size[size > 0].sort_values(ascending=False).index), "o")
    for i in x[pvalues.to_numpy() < 0.05]:
        ax.axvspan(i - 0.5, i + 0.5, color=style.PALE, linewidth=0, antialiased=False, zorder=0)
    untestable = x[pvalues.isna().to_numpy()]
    hatched: dict[str, Any] = {
        "facecolor": "none",
        "edgecolor": "#BBBBBB",
        "hatch": "//",
        "linewidth": 0,
    }
    for i in untestable:
        ax.axvspan(i - 0.5, i + 0.5, zorder=0, **hatched)
    ticks = x[:: -(-len(x) // 12)]
    ax.set_xticks(ticks, [f"{gamma:.4g}" for gamma in slopes.index[ticks]])
    ax.set(
        xlim=(-0.5, len(x) - 0.5),
        xlabel="Weight of invariance γ",
        ylabel="Effect per standard deviation, or of a dummy",
    )
    _legend(
        ax,
        [
            *handles,
            Patch(color=style.PALE, label=" rejected at 5%"),
            *[Patch(label=" nothing to test", **hatched)] * bool(len(untestable)),
        ],
    )
    return fig


def gates(history: pd.DataFrame, selected: Sequence[str], ax: Axes | None) -> Figure:
    """The selected terms are named."""
    fig, ax = style.axes(ax, 7.0 + style.label_room(history.columns), 4.0)
    handles = _lines(ax, history.index, history, [name for name in selected if name in history], "")
    ax.axhline(0.5, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set(ylim=(-0.02, 1.02), xlabel="Step", ylabel="Chance that the gate is open")
    _legend(ax, handles)
    return fig
