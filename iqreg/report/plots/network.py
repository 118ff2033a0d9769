"""Figures of a discovered network."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from iqreg._typing import Floats
from iqreg.report.plots import style
from iqreg.report.plots.layers import layout

_CRITERIA: dict[str, Any] = {
    "i": (style.BLUE, "-", "frequent at some τ"),
    "ii": (style.VERMILION, "--", "frequent on average"),
}
_KINDS: dict[str, dict[str, Any]] = {
    "direction known": {"color": style.BLUE},
    "acts in a tail": {"color": style.VERMILION},
    "direction unknown": {"color": style.GREY, "linestyle": "--"},
}
_SURE, _WIDE, _THIN = 0.99, 1.8, 0.7


def network(
    variables: Sequence[Hashable], edges: pd.DataFrame, links: pd.DataFrame, ax: Axes | None
) -> Figure:
    """Variables on a circle, with their names outside it."""
    side = 4.5 + 0.1 * len(variables) + 2 * style.label_room(variables)
    fig, ax = style.axes(ax, side, side)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(variables)) / len(variables)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    ax.scatter(points[:, 0], points[:, 1], s=70, color="white", edgecolors="black", zorder=3)
    for label, (x, y), angle in zip(
        style.texts(variables), points, np.degrees(angles), strict=True
    ):
        right = x > -1e-9
        turn = (angle if right else angle + 180) if len(variables) > 16 else 0
        side_of = "center" if abs(x) < 0.1 and not turn else "left" if right else "right"
        ax.text(
            1.09 * x,
            1.09 * y,
            label,
            ha=side_of,
            va="center",
            rotation=turn,
            rotation_mode="anchor",
        )
    place = dict(zip(variables, points, strict=True))
    for first, second in links[["first", "second"]].to_numpy():
        ax.plot(*np.transpose([place[first], place[second]]), ":", color=style.GREY)
    for edge in edges.itertuples():
        colour, dashes, _ = _CRITERIA[edge.criterion]
        arrow = FancyArrowPatch(
            place[edge.source],
            place[edge.target],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.1",
            mutation_scale=13,
            shrinkA=6,
            shrinkB=7,
            color=colour,
            linestyle=dashes,
            linewidth=0.4 + 1.8 * edge.mean_frequency,
        )
        ax.add_patch(arrow)
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
    ax.set_axis_off()
    handles = [
        Line2D([], [], color=c, linestyle=d, label=label) for c, d, label in _CRITERIA.values()
    ]
    handles += [Line2D([], [], color=style.GREY, linestyle=":", label="direction unknown")] * bool(
        len(links)
    )
    fig.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return fig


def _smooth(points: Floats) -> Path:
    """Through the points, level at each."""
    vertices = [points[0]]
    for a, b in pairwise(points):
        vertices += [
            ((a[0] + b[0]) / 2, a[1] + 0.15 * (b[1] - a[1])),
            ((a[0] + b[0]) / 2, b[1] - 0.15 * (b[1] - a[1])),
            b,
        ]
    return Path(vertices, [Path.MOVETO, *[Path.CURVE4] * (len(vertices) - 1)])


def in_layers(
    variables: Sequence[Hashable], edges: pd.DataFrame, links: pd.DataFrame, ax: Axes | None
) -> Figure:
    """An acyclic graph, with causes to the left of their effects."""
    place = {name: i for i, name in enumerate(variables)}
    pairs = [
        [(place[a], place[b]) for a, b in table.iloc[:, :2].to_numpy()] for table in (edges, links)
    ]
    points, routes = layout(len(variables), *pairs)
    width, height = np.ptp(np.vstack([points, *routes]), axis=0)
    step = max(1.25, style.label_room(variables) + 0.2)
    fig, ax = style.axes(ax, max(step * (width + 1), 6), max(0.48 * (height + 1.5) + 0.5, 2.8))
    evidence = [*np.minimum(edges["link"], edges["direction"]), *links["link"]]
    kinds = [
        *np.where(edges["tail"], "acts in a tail", "direction known"),
        *["direction unknown"] * len(links),
    ]
    for route, sure, kind in zip(routes, evidence, kinds, strict=True):
        look = {"linewidth": _WIDE if sure > _SURE else _THIN, **_KINDS[kind]}
        if kind == "direction unknown":
            ax.add_collection(
                PathCollection(
                    [_smooth(route)], facecolor="none", edgecolor=look.pop("color"), **look
                )
            )
            continue
        slope = 0.3 * (route[-1] - route[-2])[1]  # an arrow stops short of its node
        path = _smooth(
            np.vstack(
                [route[:-1], route[-1] - 0.05 * np.array([1, slope]) / np.hypot(1, slope / 3)]
            )
        )
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=12, **look))
    ax.scatter(points[:, 0], points[:, 1], s=45, color="white", edgecolors="black", zorder=3)
    halo = [withStroke(linewidth=3, foreground="white")]
    for label, (x, y) in zip(style.texts(variables), points, strict=True):
        ax.annotate(
            label, (x, y), (0, 6), textcoords="offset points", ha="center", path_effects=halo
        )
    ax.update_datalim(np.vstack([points + [0.5, 0.7], points - 0.5, *routes]))
    ax.margins(0.01)
    ax.set_axis_off()
    handles = [
        Line2D([], [], label=kind, linewidth=_WIDE, **_KINDS[kind]) for kind in dict.fromkeys(kinds)
    ]
    if min(evidence, default=1) <= _SURE:
        handles.append(
            Line2D([], [], color="black", linewidth=_THIN, label=f"evidence under {_SURE}")
        )
    style.legend_above(ax, handles, 4)
    return fig


def frequency_map(shares: pd.DataFrame, edges: pd.DataFrame, label: str, ax: Axes | None) -> Figure:
    """``shares`` has a row per source and a column per target; a dot marks a kept edge."""
    new_figure = ax is None
    fig, ax = style.row_axes(ax, list(shares.index), 2.6 + 0.3 * len(shares))
    if new_figure:
        fig.set_figheight(fig.get_figheight() + 0.7 * style.label_room(shares.columns))
    fig.colorbar(ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto"), ax=ax, label=label)
    x, y = shares.columns.get_indexer(edges["target"]), shares.index.get_indexer(edges["source"])
    ax.scatter(
        x, y, s=22, color=style.ORANGE, edgecolors="black", linewidths=0.7, label="kept edge"
    )
    style.label_columns(ax, list(shares.columns))
    ax.set(xlabel="Target", ylabel="Source")
    style.legend_above(ax)
    return fig
