"""Bootstrap resamples of rows or clusters."""

from dataclasses import replace

import numpy as np

from iqreg.core.sample import Cells, Sample


def _draw_clusters(sample: Sample, cells: Cells, rng: np.random.Generator) -> Sample:
    """Draw whole clusters, whatever their nesting with the environments.

    If each lies in one environment, they are drawn within it. Otherwise they are drawn from
    all, and an environment may drop out. One that lies wholly in a cluster is drawn with it,
    and each copy is an environment of its own.
    """
    cluster, env = cells.cluster[cells.of_row], sample.env
    members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
    lone = np.bincount(cells.env) == 1
    strata = np.zeros(sample.n_groups, np.int64)
    if len(cells.env) == sample.n_groups:  # environments of one cluster are drawn among each other
        strata[cells.cluster] = np.where(lone[cells.env], -1, cells.env)
    pools = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    drawn = [members[c] for pool in pools for c in rng.choice(pool, len(pool))]
    rows, copies = (
        np.concatenate(drawn),
        np.repeat(np.arange(len(drawn)), [len(part) for part in drawn]),
    )
    key = env[rows] * len(drawn) + copies * lone[env[rows]]
    order = np.argsort(key, kind="stable")
    rows, sizes = rows[order], np.unique(key, return_counts=True)[1]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    # Where clusters span environments, an environment's weight follows the rows that it drew.
    totals = np.add.reduceat(sample.mass[rows], starts[:-1])
    omega = (
        sample.env_weights[env[rows[starts[:-1]]]] if len(cells.env) == sample.n_groups else totals
    )
    return replace(
        sample,
        x=sample.x.take(rows, axis=1),
        y=sample.y[rows],
        weights=sample.mass[rows] / np.repeat(totals, sizes),
        starts=starts,
        env_weights=omega / omega.sum(),
        groups=copies[order],
        extra=None if sample.extra is None else sample.extra.take(rows, axis=1),
    )


def resample(sample: Sample, rng: np.random.Generator) -> Sample:
    if sample.cells is not None:
        return _draw_clusters(sample, sample.cells, rng)
    ends = zip(sample.starts[:-1], sample.starts[1:], strict=True)
    return sample.take(np.concatenate([rng.integers(lo, hi, hi - lo) for lo, hi in ends]))
