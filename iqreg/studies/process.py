"""Chains of fits over tau."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.fitting import fit_given, fit_with, needs_screening
from iqreg.estimators.options import Options
from iqreg.estimators.record import Names, Record
from iqreg.estimators.recording import record_of
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen, is_wide
from iqreg.selection.rule import NONE

_CHAIN = 2  # quantiles per task; fixed, so that the answer does not depend on n_jobs


def _chain(
    sample: Sample, terms: Terms, names: Names, options: Options, taus: Sequence[float]
) -> list[Record]:
    """Fit neighbouring quantiles in turn, each started from the one before."""
    submodels, records = Submodels(sample, terms, taus[0]), []
    hints: list[TermSet] = []
    for tau in taus:
        submodels = submodels.at(tau)
        fit = fit_with(submodels, replace(options, tau=tau), hints)
        hints = [fit.selected]
        records.append(record_of(fit, names).detached())
    return records


def fit_process(
    sample: Sample,
    terms: Terms,
    names: Names,
    options: Options,
    taus: Sequence[float],
    workers: Workers,
) -> list[Record]:
    tasks = [
        (sample, terms, names, options, taus[i : i + _CHAIN]) for i in range(0, len(taus), _CHAIN)
    ]
    return [record for chain in workers.run(_chain, tasks, "quantiles") for record in chain]


def _select(sample: Sample, terms: Terms, options: Options) -> tuple[TermSet, float, list[int]]:
    fit = fit_with(Submodels(sample, terms, options.tau), options)
    return fit.selected, fit.tuning.chosen.gamma, fit.aside


def _judge(
    sample: Sample, terms: Terms, options: Options, sets: list[TermSet]
) -> list[tuple[float, bool, bool]]:
    too_wide = is_wide(len(sample.y), len(sample.x))
    if too_wide or needs_screening(sample, replace(options, set_aside=None)):
        screen = Screen.of(sample, terms, frozenset[int]().union(*sets))
        (sample, terms), sets = screen.narrow(sample, terms), list(map(screen.narrow_terms, sets))
    selector = options.selector(Submodels(sample, terms, options.tau))
    rule = selector.rule
    return [
        (
            rule.scoring.misfit(rule.figures(chosen)),
            rule.score(chosen) < np.inf and rule.verdict(chosen) != NONE,
            selector.upholds(chosen),
        )
        for chosen in sets
    ]


def _finish(
    sample: Sample,
    terms: Terms,
    names: Names,
    options: Options,
    chosen: TermSet,
    gamma: float,
    aside: list[int],
) -> Record:
    fit = fit_given(Submodels(sample, terms, options.tau), options, chosen, gamma, aside)
    return record_of(fit, names).detached()


def fit_common(
    sample: Sample,
    terms: Terms,
    names: Names,
    options: Options,
    taus: Sequence[float],
    workers: Workers,
) -> list[Record]:
    """One set at all quantiles, from those that the quantiles choose alone and their union.

    Of the sets that hold at most quantiles, and at none leave a term out without evidence, it is
    the one with the least mean score. Failing that it is the union or, if that is over
    ``max_terms``, the first quantile's own. An environment is set aside if most quantiles do so.
    """
    each = [replace(options, tau=tau) for tau in taus]
    own = workers.run(_select, [(sample, terms, one) for one in each], "quantiles")
    votes = Counter(e for _, _, aside in own for e in aside)
    aside = sorted(e for e, n in votes.items() if 2 * n > len(taus))
    union = frozenset[int]().union(*(chosen for chosen, _, _ in own))
    sets = list(dict.fromkeys([union, *(chosen for chosen, _, _ in own)]))
    sets = [
        chosen for chosen in sets if options.max_terms is None or len(chosen) <= options.max_terms
    ]
    best, used = sets[0], sample.without(aside)
    if len(sets) > 1:
        judged = np.array(workers.run(_judge, [(used, terms, one, sets) for one in each], "sets"))
        misfit, holds, upheld = judged.mean(axis=0).T
        best = sets[int(np.argmin(np.where((holds > 0.5) & (upheld == 1), misfit, np.inf)))]
    tasks = [
        (sample, terms, names, one, best, gamma, aside)
        for one, (_, gamma, _) in zip(each, own, strict=True)
    ]
    return workers.run(_finish, tasks, "quantiles")
