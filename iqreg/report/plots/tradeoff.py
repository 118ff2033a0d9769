"""The candidates' loss against their drift."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iqreg.report.plots import style

_MOST_NAMED = 6


def _difference(terms: list[str], chosen: list[str]) -> str:
    changes = [f"+{t}" for t in terms if t not in chosen] + [
        f"−{t}" for t in chosen if t not in terms
    ]
    return style.text(" ".join(changes[:3]) + " …" * (len(changes) > 3), 34)


def tradeoff(
    table: pd.DataFrame, everything: tuple[float, float], response: str, ax: Axes | None
) -> Figure:
    """``table`` is a fit's tuning, and ``everything`` the loss and drift with all terms."""
    fig, ax = style.axes(ax, 6.5, 4.4)
    chosen = table[table["chosen"]].iloc[0]
    keys = table["selected"].map(tuple)
    others = table[~keys.duplicated() & keys.map(tuple(chosen["selected"]).__ne__)].dropna(
        subset="drift"
    )
    ax.plot(
        others["drift"], others["loss"], **style.HOLLOW, label="other candidates", clip_on=False
    )
    ax.plot(
        *everything[::-1],
        "x",
        color=style.VERMILION,
        markersize=9,
        label="all terms",
        clip_on=False,
    )
    ax.plot(
        chosen["drift"],
        chosen["loss"],
        "*",
        color=style.BLUE,
        markersize=15,
        label="chosen",
        clip_on=False,
        zorder=3,
    )
    ax.margins(0.15)
    ax.set_xlim(left=0)
    spans = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    named = [(chosen, style.text(", ".join(chosen["selected"]) or "no terms", 34, 2))]
    # Others are named by how they differ from the choice, lowest loss first, where there is room.
    for _, row in others.sort_values("loss").iterrows():
        gaps = (
            np.abs([[row["drift"] - r["drift"], row["loss"] - r["loss"]] for r, _ in named]) / spans
        )
        if len(named) <= _MOST_NAMED and (gaps > [0.4, 0.06]).any(axis=1).all():
            named.append((row, _difference(row["selected"], chosen["selected"])))
    for row, text in named:
        left = row["drift"] > 0.65 * spans[0]
        ax.annotate(
            text,
            (row["drift"], row["loss"]),
            (-8 if left else 8, 5),
            textcoords="offset points",
            ha="right" if left else "left",
            fontsize="small",
            color=style.BLUE if row is chosen else style.GREY,
        )
    ax.set(
        xlabel=f"Drift between environments, in units of {style.text(response)}",
        ylabel="Mean check loss",
    )
    style.legend_above(ax)
    return fig
