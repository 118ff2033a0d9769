"""Activity interventions, as in Mooij and Heskes (2013, arXiv:1309.6849).

Such an intervention leaves a node's own mechanism alone, and changes those of its children. So the
nodes that it disturbs are children, even where the rows of one environment show no association.
"""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from iqreg._typing import Bools
from iqreg.graphs.structure_learning import EstimatedGraph


def _is_acyclic(edges: Bools) -> bool:
    try:
        TopologicalSorter(dict(enumerate(map(np.flatnonzero, edges)))).prepare()
    except CycleError:
        return False
    return True


def with_activity_edges(
    graph: EstimatedGraph, activity: Bools, targeted: Bools, allowed: Bools
) -> tuple[EstimatedGraph, Bools]:
    """The graph with the edges that these interventions imply, and those edges.

    A child is disturbed in every environment that acts on the node alone. Larger changes go first,
    and an edge that would close a cycle is skipped. The score's edges then follow, or turn.
    """
    changes = graph.divergences * (graph.intervened & graph.differs & ~targeted)
    alone, sizes = activity & (activity.sum(axis=0) == 1), np.zeros(graph.edges.shape)
    for i in np.flatnonzero(alone.any(axis=1)).tolist():
        sizes[i] = changes[:, alone[i]].min(axis=1) * allowed[i]
    implied = np.zeros(sizes.shape, bool)
    for i, j in sorted(np.argwhere(sizes > 0).tolist(), key=lambda edge: -sizes[tuple(edge)]):
        implied[i, j] = True
        implied[i, j] = _is_acyclic(implied)
    edges, direction = implied.copy(), np.where(implied, 1.0, graph.direction)
    for i, j in np.argwhere(graph.edges & ~implied & ~implied.T).tolist():
        edges[i, j] = True
        if not _is_acyclic(edges):
            edges[i, j], edges[j, i], direction[j, i] = False, allowed[j, i], 0.5
    link = np.where(implied | implied.T, 1.0, graph.link)
    changed = graph._replace(
        edges=edges, link=link, direction=direction, propagates=graph.propagates | implied
    )
    return changed, implied
