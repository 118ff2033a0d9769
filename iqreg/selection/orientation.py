"""The conditions under which an edge of the estimated DAG is reported as directed.

The score alone is overconfident where every mechanism varies a little between environments. So
a direction also needs sparse, large changes, as interventions make, and invariance elsewhere.
"""

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.graphs.structure_learning import EstimatedGraph
from iqreg.inference.invariance import LEVEL

_MIN_DIRECTION = 0.9
_MIN_EXPERIMENTS = 3
CONFIRMED = "confirmed"


def invariant_nodes(intervened: Bools, pvalues: Floats, drifts: Floats, tolerance: float) -> Bools:
    """Nodes intervened on in at most half the environments, and nearly invariant in the rest."""
    few = 2 * intervened.sum(axis=1) <= intervened.shape[1]
    return np.asarray(few & ((pvalues > LEVEL) | (drifts <= tolerance / 2)))


def look_like_experiments(intervened: Bools, invariant: Bools, targeted: Bools) -> bool:
    """Whether every node is invariant outside a few environments, in the pattern of a design.

    Unless the analyst names experiments, that is a control, and several different interventions
    that fill most environments. One or two odd sites pass every other check, and still mislead.
    """
    declared = intervened.any(axis=1) & (intervened == targeted).all(axis=1)
    disturbing = intervened.any(axis=0)
    kinds = np.unique(intervened[:, disturbing], axis=1).shape[1]
    designed = kinds >= _MIN_EXPERIMENTS and 0.5 < disturbing.mean() < 1
    return bool((invariant | declared).all() and (designed or targeted.any()))


def orientation_reason(
    graph: EstimatedGraph,
    invariant: Bools,
    source: int,
    target: int,
    direction: float,
    declared: bool,
) -> str:
    """The first reason to leave the edge undirected, or `CONFIRMED`.

    ``declared`` is whether the analyst names an experiment on just one of the two nodes.
    """
    intervened = graph.intervened
    source_only = (intervened[source] & ~intervened[target]).any()
    target_only = (intervened[target] & ~intervened[source]).any()
    untestable = intervened.shape[1] == 2 and target_only  # the target has one environment left
    obstacles = (
        (not graph.propagates[source, target], "a change in one does not reach the other"),
        (direction <= _MIN_DIRECTION, "the reverse fits as well"),
        (not (declared or intervened.any()), "no environment disturbs any variable"),
        (
            not (
                declared or invariant[target] or (invariant[source] and (source_only or untestable))
            ),
            "their distributions drift between environments",
        ),
    )
    return next((reason for applies, reason in obstacles if applies), CONFIRMED)


def transitive_closure(edges: Bools) -> Bools:
    """Whether a directed path leads from each node to each, by Warshall's algorithm."""
    closure = edges.copy()
    for k in range(len(closure)):
        closure |= closure[:, k, None] & closure[k]
    return closure
