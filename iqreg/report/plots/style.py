"""Colours, axes and labels that all figures share."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which stays distinct under colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
GREY, PALE = "#666666", "#E8E8E8"
HOLLOW: dict[str, Any] = {"marker": "o", "linestyle": "none", "color": GREY, "mfc": "white"}
MOST_ROWS = 28  # a figure grows no taller than this many rows need
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000")
_DASHES = ("-", "--", "-.", ":")


def line_style(i: int) -> dict[str, Any]:
    return {"color": _COLOURS[i % 7], "linestyle": _DASHES[i // 7 % 4]}


def text(name: object, width: int = 30, lines: int = 1) -> str:
    """A user's name as plain text of bounded size; a long one loses its middle."""
    label, room = " ".join(str(name).split()), width * lines
    if len(label) > room:
        label = f"{label[: room // 2]}…{label[len(label) - (room - 1) // 2 :]}"
    return "\n".join(textwrap.wrap(label, width)).replace("$", r"\$")


def texts(names: Iterable[object], width: int = 30) -> list[str]:
    """Labels for a list of names, shortened only as far as keeps them distinct."""
    names = list(names)
    while len(set(labels := [text(n, width) for n in names])) < len(set(names)) and width < 120:
        width += 10
    return labels


def label_room(names: Iterable[object]) -> float:
    """Inches that the longest label needs."""
    return 0.075 * max(map(len, texts(names)), default=0)


def new_figure(fig: Figure | None, width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained") if fig is None else fig


def axes(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    if ax is None:
        ax = new_figure(None, width, height).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure, ax


def rows_height(n: int) -> float:
    return 1.9 + 0.25 * min(n, MOST_ROWS)


def marker_size(n: int) -> float:
    """A size that keeps n rows apart."""
    return float(np.clip(5 * MOST_ROWS / max(n, 1) * 1.8, 2, 5))


def row_axes(
    ax: Axes | None, names: Sequence[object], width: float = 5.0, most: int = MOST_ROWS
) -> tuple[Figure, Axes]:
    """Axes with one row per name, from the top down. Of many rows, only some are labelled."""
    fig, ax = axes(ax, width + label_room(names), rows_height(len(names)))
    labelled = np.arange(len(names))
    if len(names) > 1.5 * most:
        labelled = np.linspace(0, len(names) - 1, most).round().astype(int)
    ax.set_yticks(labelled, texts(names[i] for i in labelled.tolist()))
    margin = max(0.5, len(names) / 100)
    ax.set_ylim(max(len(names), 1) - 1 + margin, -margin)
    return fig, ax


def label_columns(ax: Axes, names: Sequence[object]) -> None:
    labels = texts(names)
    upright = max(map(len, labels), default=0) <= 4
    slant: dict[str, Any] = (
        {} if upright else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    )
    ax.set_xticks(np.arange(len(names)), labels, **slant)


def legend_above(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 3) -> None:
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )
