"""Bootstrap resamples of rows or clusters."""

from dataclasses import replace

import numpy as np

from iqreg._typing import Ints
from iqreg.core.sample import Sample


def _draw_clusters(sample: Sample, groups: Ints, rng: np.random.Generator) -> Sample:
    """Draw whole clusters, within each environment if none of them spans two."""
    _, first, cluster = np.unique(groups, return_index=True, return_inverse=True)
    env = sample.env
    members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
    home = env[first] if (env[first][cluster] == env).all() else np.zeros(len(first), np.int64)
    strata = [np.flatnonzero(home == h) for h in np.unique(home)]
    while True:
        drawn = [members[c] for stratum in strata for c in rng.choice(stratum, len(stratum))]
        rows = np.concatenate(drawn)
        if len(np.unique(env[rows])) == sample.n_env:
            break
    order = np.argsort(env[rows], kind="stable")
    copies = np.repeat(np.arange(len(drawn)), [len(part) for part in drawn])
    return replace(sample.take(rows[order]), groups=copies[order])


def resample(sample: Sample, rng: np.random.Generator) -> Sample:
    if sample.groups is not None:
        return _draw_clusters(sample, sample.groups, rng)
    ends = zip(sample.starts[:-1], sample.starts[1:], strict=True)
    return sample.take(np.concatenate([rng.integers(lo, hi, hi - lo) for lo, hi in ends]))
