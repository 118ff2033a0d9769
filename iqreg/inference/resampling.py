"""Refitting on bootstrap resamples, and without one environment."""

from dataclasses import replace

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.estimators.options import Options
from iqreg.inference.explanation import by_environment
from iqreg.inference.fitting import fit_sample
from iqreg.search.terms import Terms, TermSet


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


def bootstrap_fit(
    sample: Sample, terms: Terms, options: Options, seed: np.random.SeedSequence
) -> tuple[TermSet, Floats]:
    """Tune, select and fit anew on one resample."""
    fit = fit_sample(resample(sample, np.random.default_rng(seed)), terms, options)
    return fit.terms, fit.coefficients[: len(sample.x)]


def leave_out(
    sample: Sample, terms: Terms, options: Options, e: int
) -> tuple[TermSet, str, list[float]]:
    """Fit without environment e. Returns the set, the rule that chose gamma, and scores.

    The scores are the loss and coverage in e, of the fit and then of the pooled fit.
    """
    inside = sample.env == e
    train, test = sample.take(np.flatnonzero(~inside)), sample.take(np.flatnonzero(inside))
    own = fit_sample(train, terms, options)
    scores = []
    for fit in (own, own.pooled):
        figures = by_environment(test, test.residuals(fit.coefficients[: len(test.x)]), options.tau)
        scores += [float(figures["loss"][0]), float(figures["share_below"][0])]
    return own.terms, own.tuning.rule, scores
