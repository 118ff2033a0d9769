"""The quantile process: fits at several quantiles, each with its own set or with a common one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._columns import is_wide
from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.options import Options
from iqreg.estimators.post_estimation import record_of
from iqreg.estimators.record import Names, Record
from iqreg.estimators.steps import fit_given, fit_quantile, needs_screening
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.rule import NONE

_CHAIN = 2  # quantiles per task; fixed, so that the answer does not depend on n_jobs


def _chain(
    sample: Sample, terms: Terms, names: Names, options: Options, taus: Sequence[float]
) -> list[Record]:
    """Fit neighbouring quantiles in turn, each started from the one before."""
    submodels, records = Submodels(sample, terms, taus[0]), []
    starts: list[TermSet] = []
    for tau in taus:
        submodels = submodels.at(tau)
        fit = fit_quantile(submodels, replace(options, tau=tau), starts)
        starts = [fit.selected]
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
    fit = fit_quantile(Submodels(sample, terms, options.tau), options)
    return fit.selected, fit.tuning.chosen.gamma, fit.aside


def _assess_sets(
    sample: Sample, terms: Terms, options: Options, sets: list[TermSet]
) -> list[tuple[float, bool, bool]]:
    if is_wide(len(sample.y), len(sample.x)) or needs_screening(
        sample, replace(options, set_aside=None)
    ):
        screen = Screen.of(sample, terms, frozenset[int]().union(*sets))
        (sample, terms), sets = screen.narrow(sample, terms), list(map(screen.narrow_terms, sets))
    selector = options.selector(Submodels(sample, terms, options.tau))
    rule = selector.rule
    return [
        (
            rule.criterion.lack_of_fit(rule.statistics.for_criterion(chosen)),
            rule.value(chosen) < np.inf and rule.verdict(chosen) != NONE,
            selector.justifies_exclusions(chosen),
        )
        for chosen in sets
    ]


def _fit_given(
    sample: Sample,
    terms: Terms,
    names: Names,
    options: Options,
    chosen: TermSet,
    gamma: float,
    aside: list[int],
) -> Record:
    fit = fit_given(Submodels(sample, terms, options.tau), options, chosen, gamma, frozenset(aside))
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

    Of the sets that are invariant or nearly so at most quantiles, and at none exclude a term
    without evidence, it has the least mean criterion. Failing that it is the union or, if that is
    over ``max_terms``, the first quantile's own. An environment is set aside if most set it aside.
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
        assessed = np.array(
            workers.run(_assess_sets, [(used, terms, one, sets) for one in each], "sets")
        )
        lack_of_fit, admissible, justified = assessed.mean(axis=0).T
        best = sets[
            int(np.argmin(np.where((admissible > 0.5) & (justified == 1), lack_of_fit, np.inf)))
        ]
    tasks = [
        (sample, terms, names, one, best, gamma, aside)
        for one, (_, gamma, _) in zip(each, own, strict=True)
    ]
    return workers.run(_fit_given, tasks, "quantiles")
