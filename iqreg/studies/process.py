"""The quantile process: fits at several quantiles, each with its own set or with a common one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True, eq=False)
class Process:
    sample: Sample
    terms: Terms
    names: Names
    options: Options

    def fit_each(self, taus: Sequence[float], workers: Workers) -> list[Record]:
        tasks = [(taus[i : i + _CHAIN],) for i in range(0, len(taus), _CHAIN)]
        return [
            record for chain in workers.run(self._chain, tasks, "quantiles") for record in chain
        ]

    def fit_common(self, taus: Sequence[float], workers: Workers) -> list[Record]:
        """One set at all quantiles, from those that the quantiles choose alone and their union.

        Of the sets that are invariant or nearly so at most quantiles, and at none exclude a term
        without evidence, it has the least mean criterion. Failing that it is the union or, if that
        is over ``max_terms``, the first quantile's own. What most quantiles set aside is set aside.
        """
        own = workers.run(self._select, [(tau,) for tau in taus], "quantiles")
        chosen, gammas, asides = zip(*own, strict=True)
        votes, most = Counter(e for aside in asides for e in aside), self.options.max_terms
        aside = frozenset(e for e, n in votes.items() if 2 * n > len(taus))
        distinct = dict.fromkeys([frozenset[int]().union(*chosen), *chosen])
        sets, best = [terms for terms in distinct if most is None or len(terms) <= most], 0
        if len(sets) > 1:
            used = replace(self, sample=self.sample.without(aside))
            assessed = workers.run(used.assess, [(tau, sets) for tau in taus], "sets")
            lack_of_fit, admissible, justified = np.mean(assessed, axis=0).T
            best = int(
                np.where((admissible > 0.5) & (justified == 1), lack_of_fit, np.inf).argmin()
            )
        tasks = [(tau, sets[best], gamma, aside) for tau, gamma in zip(taus, gammas, strict=True)]
        return workers.run(self._fit_given, tasks, "quantiles")

    def _at(self, tau: float) -> tuple[Submodels, Options]:
        return Submodels(self.sample, self.terms, tau), replace(self.options, tau=tau)

    def _chain(self, taus: Sequence[float]) -> list[Record]:
        """Fit neighbouring quantiles in turn, each started from the one before."""
        submodels, records, starts = self._at(taus[0])[0], [], list[TermSet]()
        for tau in taus:
            submodels = submodels.at(tau)
            fit = fit_quantile(submodels, replace(self.options, tau=tau), starts)
            starts = [fit.selected]
            records.append(record_of(fit, self.names).detached())
        return records

    def _select(self, tau: float) -> tuple[TermSet, float, list[int]]:
        fit = fit_quantile(*self._at(tau))
        return fit.selected, fit.tuning.chosen.gamma, fit.aside

    def assess(self, tau: float, sets: list[TermSet]) -> list[tuple[float, bool, bool]]:
        sample, terms, options = self.sample, self.terms, replace(self.options, set_aside=None)
        if is_wide(len(sample.y), len(sample.x)) or needs_screening(sample, options):
            screen = Screen.of(sample, terms, frozenset[int]().union(*sets))
            (sample, terms), sets = screen.narrow(sample, terms), [*map(screen.narrow_terms, sets)]
        rule = (selector := options.selector(Submodels(sample, terms, tau))).rule
        return [
            (
                rule.criterion.lack_of_fit(rule.statistics.for_criterion(chosen)),
                rule.value(chosen) < np.inf and rule.verdict(chosen) != NONE,
                selector.justifies_exclusions(chosen),
            )
            for chosen in sets
        ]

    def _fit_given(self, tau: float, terms: TermSet, gamma: float, aside: frozenset[int]) -> Record:
        return record_of(fit_given(*self._at(tau), terms, gamma, aside), self.names).detached()
