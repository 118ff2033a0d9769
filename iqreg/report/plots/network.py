"""Figures of a discovered network."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from iqreg._typing import Floats
from iqreg.report.plots import style
from iqreg.report.plots.layers import circular_order, layout
from iqreg.report.view import ARROW_BASES

_CRITERIA: dict[str, Any] = {
    "i": (style.BLUE, "-", "frequent at some τ"),
    "ii": (style.VERMILION, "--", "frequent on average"),
}
_UNKNOWN = "direction unknown"
_COLOURS = {
    "order": "black",
    "forbid": style.PURPLE,
    "experiment": style.GREEN,
    "activity": style.SKY,
    "data": style.BLUE,
    "unchecked": style.ORANGE,
    _UNKNOWN: "#AAAAAA",
}
_SURE, _WIDE, _THIN = 0.99, 1.8, 0.7
_MOST_DETOURS = 2.5  # layers that links pass through, per variable


def _on_circle(
    variables: Sequence[Hashable], ax: Axes | None
) -> tuple[Figure, Axes, dict[Hashable, Floats]]:
    """Draws the variables, with their names outside the circle, and gives each one's place."""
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
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
    ax.set_axis_off()
    return fig, ax, dict(zip(variables, points, strict=True))


def _chord(start: Floats, end: Floats, head: bool, **look: Any) -> FancyArrowPatch:
    return FancyArrowPatch(
        tuple(start),
        tuple(end),
        arrowstyle="-|>" if head else "-",
        mutation_scale=13,
        shrinkA=6,
        shrinkB=7,
        **look,
    )


def vote_network(
    variables: Sequence[Hashable], edges: pd.DataFrame, links: pd.DataFrame, ax: Axes | None
) -> Figure:
    fig, ax, place = _on_circle(variables, ax)
    for first, second in links[["first", "second"]].to_numpy():
        ax.plot(*np.transpose([place[first], place[second]]), ":", color=style.GREY)
    for edge in edges.itertuples():
        colour, dashes, _ = _CRITERIA[edge.criterion]
        look = {"color": colour, "linestyle": dashes, "linewidth": 0.4 + 1.8 * edge.mean_frequency}
        ends = place[edge.source], place[edge.target]
        ax.add_patch(_chord(*ends, True, connectionstyle="arc3,rad=0.1", **look))
    handles = [
        Line2D([], [], color=c, linestyle=d, label=label) for c, d, label in _CRITERIA.values()
    ]
    handles += [Line2D([], [], color=style.GREY, linestyle=":", label=_UNKNOWN)] * bool(len(links))
    doubt = "Arrows with no experiment or order behind them may point the wrong way"
    title = doubt if (edges["basis"] == "unchecked").any() else None
    fig.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, title=title)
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


def _in_layers(
    variables: Sequence[Hashable],
    points: Floats,
    routes: list[Floats],
    n_arrows: int,
    looks: list[dict[str, Any]],
    ax: Axes | None,
) -> tuple[Figure, Axes]:
    width, height = np.ptp(np.vstack([points, *routes]), axis=0)
    step = max(1.25, style.label_room(variables) + 0.2)
    fig, ax = style.axes(ax, max(step * (width + 1), 6.5), max(0.48 * (height + 1.5) + 0.5, 2.8))
    for i, (route, look) in enumerate(zip(routes, looks, strict=True)):
        if i < n_arrows:
            slope = 0.3 * (route[-1] - route[-2])[1]  # an arrow stops short of its node
            route[-1] -= 0.05 * np.array([1, slope]) / np.hypot(1, slope / 3)
        head = "-|>" if i < n_arrows else "-"
        ax.add_patch(
            FancyArrowPatch(path=_smooth(route), arrowstyle=head, mutation_scale=12, **look)
        )
    ax.scatter(points[:, 0], points[:, 1], s=45, color="white", edgecolors="black", zorder=3)
    halo = [withStroke(linewidth=3, foreground="white")]
    for label, (x, y) in zip(style.texts(variables), points, strict=True):
        ax.annotate(
            label, (x, y), (0, 6), textcoords="offset points", ha="center", path_effects=halo
        )
    ax.update_datalim(np.vstack([points + [0.5, 0.7], points - 0.5, *routes]))
    ax.margins(0.01)
    ax.set_axis_off()
    return fig, ax


def graph_network(
    variables: Sequence[Hashable], edges: pd.DataFrame, links: pd.DataFrame, ax: Axes | None
) -> Figure:
    """With causes on the left or, if that is crowded or mostly undirected, on a circle."""
    index = {name: i for i, name in enumerate(variables)}
    arrows, ties = (
        [(index[a], index[b]) for a, b in t.iloc[:, :2].to_numpy()] for t in (edges, links)
    )
    evidence = [*np.minimum(edges["link"], edges["direction"]), *links["link"]]
    kinds = [*edges["basis"], *[_UNKNOWN] * len(links)]
    looks = [
        {
            "color": _COLOURS[kind],
            "linewidth": _WIDE if sure > _SURE else _THIN,
            "zorder": 1 + (kind != _UNKNOWN),
        }
        for kind, sure in zip(kinds, evidence, strict=True)
    ]
    for i in np.flatnonzero(edges["tail"]).tolist():
        looks[i]["linestyle"] = ":"
    points, routes = layout(len(variables), arrows, ties)
    crowded = sum(len(route) - 2 for route in routes) > _MOST_DETOURS * len(variables)
    if crowded or len(ties) > max(len(arrows), len(variables) / 2):
        order = circular_order(len(variables), [*arrows, *ties])
        fig, ax, place = _on_circle([variables[i] for i in order], ax)
        for k, ((i, j), look) in enumerate(zip([*arrows, *ties], looks, strict=True)):
            ax.add_patch(_chord(place[variables[i]], place[variables[j]], k < len(arrows), **look))
    else:
        fig, ax = _in_layers(variables, points, routes, len(arrows), looks, ax)
    handles = [
        Line2D(
            [],
            [],
            label=f"arrow {ARROW_BASES[kind]}" if kind in ARROW_BASES else kind,
            linewidth=_WIDE,
            color=colour,
        )
        for kind, colour in _COLOURS.items()
        if kind in kinds
    ]
    if edges["tail"].any():
        handles.append(Line2D([], [], color=style.GREY, linestyle=":", label="acts in a tail"))
    if min(evidence, default=1) <= _SURE:
        handles.append(
            Line2D([], [], color=style.GREY, linewidth=_THIN, label=f"evidence under {_SURE}")
        )
    style.legend_above(ax, handles, 3)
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
