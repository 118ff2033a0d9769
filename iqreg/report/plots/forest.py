"""One coefficient in every environment."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from iqreg.report.plots import style


def effect_label(column: str, response: str, tau: float) -> str:
    return f"Effect of {style.text(column)} on the {tau:g} quantile of {style.text(response)}"


def forest(
    sites: pd.DataFrame,
    overall: pd.Series,
    label: str,
    alpha: float,
    ax: Axes | None,
    most: int = style.MOST_ROWS,
) -> Figure:
    """``sites`` and ``overall`` are a column's parts of env_effects() and heterogeneity().

    There is room for the labels of ``most`` rows.
    """
    shown = sites.dropna(subset="own").sort_values(
        ["shrunken", "own"], ascending=False, kind="stable"
    )
    fig, ax = style.row_axes(ax, list(shown.index), 6.2, most)
    rows = np.arange(len(shown))
    half = -ndtri(alpha / 2) * shown["own_se"]
    size = style.marker_size(len(shown) * style.MOST_ROWS // most)
    level = f"{100 * (1 - alpha):g}%"
    new_site = overall[["new_site_lower", "new_site_upper"]].astype(float).dropna().tolist()
    if new_site:
        name = f"range at a new site, {level}"
        ax.axvspan(new_site[0], new_site[1], color=style.BLUE, alpha=0.1, linewidth=0, label=name)
    ax.axvline(overall["effect"], color=style.BLUE, linewidth=1, label="average")
    ax.hlines(rows, shown["own"] - half, shown["own"] + half, color="#AAAAAA", linewidth=size / 4)
    ax.plot(shown["own"], rows, **style.HOLLOW, markersize=size, label=f"own, {level} interval")
    ax.plot(shown["shrunken"], rows, "o", color=style.BLUE, markersize=size, label="shrunken")
    if len(shown) > 20:  # a few imprecise sites would squeeze all the others
        reach = half.fillna(0)
        ends = np.quantile([*(shown["own"] - reach), *(shown["own"] + reach)], [0.02, 0.98])
        ends = np.concatenate([ends, new_site, shown["own"].quantile([0.01, 0.99])])
        ax.set_xlim(ends.min() - 0.03 * np.ptp(ends), ends.max() + 0.03 * np.ptp(ends))
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color="black", linewidth=0.6)
    skipped = f" ({len(sites) - len(shown)} without an estimate)" * (len(shown) < len(sites))
    ax.set_xlabel(label)
    ax.set_ylabel(style.text(sites.index.name) + skipped)
    style.legend_above(ax, columns=2)
    return fig
