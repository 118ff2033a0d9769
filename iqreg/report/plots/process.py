"""Figures across quantiles."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from iqreg.report.plots import style


def _panel(ax: Axes, rows: pd.DataFrame, changes: list[int]) -> None:
    taus, chosen = rows["tau"].to_numpy(), rows["selected"].to_numpy()
    margin = np.diff(taus).min() / 2 if len(taus) > 1 else 0.05
    edges = np.concatenate([[taus[0] - margin], (taus[1:] + taus[:-1]) / 2, [taus[-1] + margin]])
    for i in np.flatnonzero(~chosen):
        ax.axvspan(
            edges[i], edges[i + 1], color=style.PALE, linewidth=0, antialiased=False, zorder=0
        )
    for edge in edges[changes]:
        ax.axvline(edge, color="black", linestyle=":", linewidth=0.9)
    ax.fill_between(taus, rows["lower"], rows["upper"], color=style.BLUE, alpha=0.2, linewidth=0)
    ax.vlines(
        taus[chosen], rows["lower"][chosen], rows["upper"][chosen], color=style.BLUE, linewidth=0.8
    )
    ax.plot(taus, rows["pooled"], "x--", color=style.VERMILION, linewidth=1.2, markersize=3)
    ax.plot(taus, rows["estimate"].where(chosen), "o-", color=style.BLUE, markersize=4)
    ax.plot(taus[~chosen], rows["estimate"][~chosen], **style.HOLLOW, markersize=4)
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=1)
    ax.set_xlim(edges[0], edges[-1])


def coefficients(
    table: pd.DataFrame, selected: Mapping[float, list[str]], alpha: float, fig: Figure | None
) -> Figure:
    """A panel per column of a process's tidy table."""
    changes = [i for i, (a, b) in enumerate(pairwise(selected.values()), 1) if a != b]
    panels = list(table.groupby("column", sort=False))
    n_columns = min(len(panels), 3 if len(panels) <= 9 else 5)
    n_rows = -(-len(panels) // n_columns)
    fig = style.new_figure(fig, max(3.0 * n_columns, 6.0), 2.2 * n_rows + 0.9)
    for i, (name, rows) in enumerate(panels):
        _, ax = style.axes(fig.add_subplot(n_rows, n_columns, i + 1), 0, 0)
        _panel(ax, rows, changes)
        ax.set_title(style.text(name, 30, 2), fontsize="medium")
        ax.set_xlabel("Quantile τ" if i + n_columns >= len(panels) else "")
        ax.set_ylabel("" if i % n_columns else "Coefficient")
    handles = [
        Line2D([], [], color=style.BLUE, marker="o", label=f"this fit, {1 - alpha:.0%} band"),
        Line2D([], [], color=style.VERMILION, linestyle="--", label="pooled fit"),
        Patch(color=style.PALE, label="left out"),
    ]
    handles += [Line2D([], [], color="black", linestyle=":", label="the set changes")] * bool(
        changes
    )
    fig.legend(
        handles=handles, loc="outside upper center", ncols=4 if n_columns > 2 else 2, frameon=False
    )
    return fig


def selection(chosen: pd.DataFrame, ax: Axes | None) -> Figure:
    """``chosen`` has a row per term and a column per tau."""
    fig, ax = style.row_axes(ax, list(chosen.index), max(3.0, 1.0 + 0.45 * chosen.shape[1]))
    edges = [np.arange(n + 1) - 0.5 for n in reversed(chosen.shape)]
    colours = ListedColormap([style.PALE, style.BLUE])
    if chosen.size:
        ax.pcolormesh(
            *edges, chosen.to_numpy(float), cmap=colours, vmin=0, vmax=1, edgecolors="white"
        )
    style.label_columns(ax, [f"{tau:g}" for tau in chosen.columns])
    ax.set_xlabel("Quantile τ")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.legend_above(
        ax, [Patch(color=style.BLUE, label="in the fit"), Patch(color=style.PALE, label="left out")]
    )
    return fig
