"""Which arrows of a network the environments bear out. It reads only figures.

The graph alone is confidently wrong on ordinary site data, where every law drifts a little. So
it is believed only where the changes are few and large, as experiments make them.
"""

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.graphs.network import Graph
from iqreg.inference.invariance import LEVEL

SURE = 0.9
CONFIRMED = "confirmed"


def holding(far: Bools, pvalues: Floats, drifts: Floats, tolerance: float) -> Bools:
    """The nodes whose law is one, or all but, outside at most half of the environments."""
    few = 2 * far.sum(axis=1) <= far.shape[1]
    return np.asarray(few & ((pvalues > LEVEL) | (drifts <= tolerance / 2)))


def verdict(graph: Graph, holds: Bools, source: int, target: int, direction: float) -> str:
    """The first thing that stands between a link and its direction."""
    far = graph.far
    moved_source, moved_target = (
        (far[source] & ~far[target]).any(),
        (far[target] & ~far[source]).any(),
    )
    alone = far.shape[1] == 2 and moved_target  # one environment is left, so its law has no test
    obstacles = (
        (not graph.passed_on[source, target], "a change in one does not reach the other"),
        (direction <= SURE, "the reverse fits as well"),
        (not far.any(), "no environment disturbs any variable"),
        (
            not (holds[target] or (holds[source] and (moved_source or alone))),
            "their laws drift between environments",
        ),
    )
    return next((why for met, why in obstacles if met), CONFIRMED)


def reach(arrows: Bools) -> Bools:
    """Whether a path of one arrow or more leads from each node to each."""
    found = arrows.copy()
    for k in range(len(found)):
        found |= found[:, k, None] & found[k]
    return found
