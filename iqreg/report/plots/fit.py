"""Figures of one fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from iqreg.report.plots import style

_Z_LIMIT = 5


def coefficients(
    table: pd.DataFrame, response: str, tau: float, alpha: float, ax: Axes | None
) -> Figure:
    """``table`` has estimate, lower, upper and pooled, with NaN limits where not selected."""
    fig, ax = style.row_axes(ax, list(table.index))
    rows, chosen = np.arange(len(table)), table["lower"].notna().to_numpy()
    picked = table[chosen]
    errors = [picked["estimate"] - picked["lower"], picked["upper"] - picked["estimate"]]
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    label = f"selected, {1 - alpha:.0%} interval"
    ax.errorbar(
        picked["estimate"],
        rows[chosen],
        xerr=errors,
        fmt="o",
        color=style.BLUE,
        markersize=4,
        capsize=3,
        label=label,
        zorder=3,
    )
    ax.plot(
        table["estimate"][~chosen],
        rows[~chosen],
        "o",
        color=style.GREY,
        markerfacecolor="white",
        markersize=4,
        label="left out",
    )
    ax.plot(
        table["pooled"], rows + 0.2, "x", color=style.VERMILION, markersize=5, label="pooled fit"
    )
    ax.set_xlabel(
        f"Change in the {tau:g} quantile of {style.text(response)}\n"
        "per standard deviation of the column"
    )
    style.legend_above(ax)
    return fig


def calibration(table: pd.DataFrame, tau: float, ax: Axes | None) -> Figure:
    fig, ax = style.row_axes(ax, list(table.index))
    ax.axvline(tau, color=style.VERMILION, linestyle="--", label=f"τ = {tau:g}")
    errors = 1.96 * table["share_below_se"]
    ax.errorbar(
        table["share_below"],
        np.arange(len(table)),
        xerr=errors,
        fmt="o",
        color=style.BLUE,
        capsize=3,
        label="observed, 95% interval",
    )
    ax.set(xlabel="Share of rows below the fit", ylabel=style.text(table.index.name))
    style.legend_above(ax)
    return fig


def moments(scores: pd.DataFrame, ax: Axes | None) -> Figure:
    """``scores`` has a row per environment and a column per coefficient."""
    own = ax is None
    fig, ax = style.row_axes(ax, list(scores.index), 2.5 + 0.42 * scores.shape[1])
    if own:
        fig.set_figheight(fig.get_figheight() + 0.7 * style.label_room(scores.columns))
    if scores.size:
        image = ax.imshow(scores, cmap="RdBu_r", vmin=-_Z_LIMIT, vmax=_Z_LIMIT, aspect="auto")
        fig.colorbar(image, ax=ax, label="z-score of the moment", extend="both")
    for (row, column), z in np.ndenumerate(scores.to_numpy()):
        if abs(z) >= 2 or (scores.size <= 60 and not np.isnan(z)):
            colour, digits = "white" if abs(z) > 3 else "black", int(abs(z) < 10)
            ax.text(
                column, row, f"{z:.{digits}f}", ha="center", va="center", color=colour, fontsize=8
            )
    style.label_columns(ax, list(scores.columns))
    return fig


def diagnostic_axes(
    environments: list[object], columns: list[str], fig: Figure | None
) -> tuple[Figure, Axes, Axes]:
    widths = [3.6, 1.0 + 0.42 * len(columns)]
    height = 1.7 + 0.25 * len(environments) + 0.7 * style.label_room(columns)
    fig = style.new_figure(fig, sum(widths) + 1.8 + style.label_room(environments), height)
    left, right = fig.subplots(1, 2, width_ratios=widths)
    return fig, left, right


def frequencies(shares: pd.Series, n: int, ax: Axes | None) -> Figure:
    shares = shares.sort_values(ascending=False, kind="stable")
    fig, ax = style.row_axes(ax, list(shares.index))
    bars = ax.barh(np.arange(len(shares)), shares, color=style.BLUE, height=0.7)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize=8)
    ax.set(xlim=(0, 1.1), xticks=np.linspace(0, 1, 5), xlabel=f"Selected, of {n} resamples")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return fig
