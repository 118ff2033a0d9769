"""Dropping the terms that have no clear effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.evidence import Evidence
from iqreg.selection.constants import Constants


@dataclass(frozen=True, eq=False)
class Pruner:
    evidence: Evidence
    constants: Constants
    tolerance: float

    @property
    def level(self) -> float:
        """The p-value that a term's effect must be under for the term to stay."""
        sample, terms, c = self.evidence.sample, self.evidence.terms, self.constants
        n = max(min(sample.effective_size, sample.n_groups), 3)
        family = c.family_level / max(len(terms.free) + terms.n_screened_out, 1)
        return min(float(chdtrc(1, c.signal * np.log(n))), family)

    def __call__(self, terms: TermSet, *, wary: bool = True, most: int | None = None) -> TermSet:
        """Drop the weakest term while it has no clear effect, or while there are over ``most``.

        If ``wary``, the effect must also be clear within the environments, and against the
        variation between them. An idle column can otherwise pick up a little of the drift.
        """
        level, wary, layout = self.level, wary and self.constants.wary, self.evidence.terms
        while layout.removable(terms):
            found, before = self.evidence[terms], terms
            signals = found.signals(self.tolerance * found.scale if wary else 0.0)
            dispersion = {term: found.dispersion(term) if wary else 1.0 for term in terms}
            while removable := layout.removable(terms):
                weakness = {
                    t: (signals.pvalue(t, dispersion[t]), -signals.wald(t)) for t in removable
                }
                weakest = max(removable, key=weakness.__getitem__)
                if weakness[weakest][0] < level and (most is None or len(terms) <= most):
                    break
                terms, signals = terms - {weakest}, signals.without(weakest)
            if terms == before:
                break
        return terms
