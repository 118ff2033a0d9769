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
    label = f"in the fit, {1 - alpha:.0%} interval"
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
        table["estimate"][~chosen], rows[~chosen], **style.HOLLOW, markersize=4, label="left out"
    )
    ax.plot(
        table["pooled"], rows + 0.2, "x", color=style.VERMILION, markersize=5, label="pooled fit"
    )
    ax.set_xlabel(
        f"Change in the {tau:g} quantile of {style.text(response)}\n"
        "per standard deviation, or per level of a dummy"
    )
    style.legend_above(ax)
    return fig


def calibration(table: pd.DataFrame, tau: float, ax: Axes | None) -> Figure:
    """Environments in order of their share, with Wilson's interval, which stays within 0 and 1."""
    table = table.sort_values("share_below", kind="stable")
    fig, ax = style.row_axes(ax, list(table.index))
    ax.axvline(tau, color=style.VERMILION, linestyle="--", label=f"τ = {tau:g}")
    share, rows, size = table["share_below"], np.arange(len(table)), style.marker_size(len(table))
    noise = (1.96 * table["share_below_se"]) ** 2 / (tau * (1 - tau))
    half = np.sqrt(noise * share.clip(0, 1) * (1 - share.clip(0, 1)) + noise**2 / 4)
    low, high = ((share + noise / 2 + side * half).div(1 + noise).clip(0, 1) for side in (-1, 1))
    ax.hlines(rows, low, high, color=style.BLUE, linewidth=size / 4)
    aside = table["set_aside"].to_numpy()
    ax.plot(
        share[~aside],
        rows[~aside],
        "o",
        color=style.BLUE,
        markersize=size,
        label="observed, 95% interval",
    )
    if aside.any():
        ax.plot(share[aside], rows[aside], "X", color="black", label="set aside", clip_on=False)
    ax.set_xlim(*np.clip(ax.get_xlim(), -0.01, 1.01))
    ax.set(xlabel="Share of rows below the fit", ylabel=style.text(table.index.name))
    style.legend_above(ax)
    return fig


def intercepts(table: pd.DataFrame, mean: float, ax: Axes) -> None:
    """``table`` has, by environment, the intercept (``level``), ``std_err`` and ``set_aside``."""
    table = table.sort_values("level", kind="stable")
    _, ax = style.row_axes(ax, list(table.index))
    level, rows, size = table["level"], np.arange(len(table)), style.marker_size(len(table))
    half, aside = 1.96 * table["std_err"], table["set_aside"].to_numpy()
    ax.axvline(mean, color=style.VERMILION, linestyle="--", label="mean")
    ax.hlines(rows, level - half, level + half, color=style.BLUE, linewidth=size / 4)
    label = "95% interval, given the slopes"
    ax.plot(level[~aside], rows[~aside], "o", color=style.BLUE, markersize=size, label=label)
    if aside.any():
        ax.plot(level[aside], rows[aside], "X", color="black", label="set aside")
    ax.set(xlabel="Own intercept", ylabel=style.text(table.index.name))
    style.legend_above(ax)


def moments(scores: pd.DataFrame, ax: Axes | None) -> Figure:
    """``scores`` has a row per environment and a column per coefficient."""
    new_figure = ax is None
    fig, ax = style.row_axes(ax, list(scores.index), 2.5 + 0.42 * scores.shape[1])
    if new_figure:
        fig.set_figheight(fig.get_figheight() + 0.7 * style.label_room(scores.columns))
    if scores.size:
        limits = ax.get_ylim()
        image = ax.imshow(
            scores,
            cmap="RdBu_r",
            vmin=-_Z_LIMIT,
            vmax=_Z_LIMIT,
            aspect="auto",
            interpolation="nearest",
        )
        ax.set_ylim(limits)
        fig.colorbar(image, ax=ax, label="z-score of the moment", extend="both")
    for (row, column), z in np.ndenumerate(scores.to_numpy()):
        if len(scores) <= 1.5 * style.MOST_ROWS and abs(z) >= 2 * (scores.size > 60):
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
    height = style.rows_height(len(environments)) + 0.7 * style.label_room(columns)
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
