"""How far single environments lie from a fit. Gaps are mean squares, in the solver's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iqreg._typing import Floats
from iqreg.core.exact import fit_exact
from iqreg.core.pooled import SMALLEST_SCALE
from iqreg.core.sample import Sample
from iqreg.core.terms import TermSet
from iqreg.inference.diagnostics import env_quantiles
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.selection.rule import NONE
from iqreg.selection.selector import Selector


def _usual_noise(found: Submodel, sample: Sample) -> Floats:
    """The gap that the typical noise in a fit would give each of a sample's environments."""
    per_row = np.median(found.departure.floors * found.sample.effective_sizes)
    return per_row / sample.effective_sizes


def _own_fit(whole: Submodels, found: Submodel, residuals: Floats, e: int) -> tuple[float, float]:
    """The gap between an environment's own fit and one with these residuals, and its own spread."""
    part, rows, spans = whole.scaled.only(e), whole.sample.rows(e), whole.scaled.spans
    own = part.residuals(
        fit_exact(part, whole.tau, found.columns, spans=spans and spans.of(rows)).beta
    )
    return part.sample.mean((own - residuals[rows]) ** 2), part.sample.spread(own)


@dataclass(frozen=True, eq=False)
class SubsetFit:
    """A choice of terms that was made without the environments ``aside``."""

    whole: Submodels  # from all environments
    aside: frozenset[int]
    selector: Selector  # on the others
    terms: TermSet

    @cached_property
    def verdict(self) -> str:
        return self.selector.rule.verdict(self.terms)

    @property
    def even(self) -> bool:
        """Whether the residuals spread equally."""
        return self.selector.rule.even(self.terms)

    def _least_gap(self, found: Submodel, bar: float) -> float:
        tolerances = bar * self.selector.constants.least_gap * self.selector.tolerance
        return (tolerances * found.scale / found.scaled.y_scale) ** 2

    def suspects(self, room: int) -> list[int]:
        """Up to ``room`` environments that lie far from this fit or a better one, worst first.

        An odd environment can hide the right set altogether, so the stand-in is asked what would
        be best without each likely one.
        """
        submodels, c = self.selector.submodels, self.selector.constants
        everything = submodels[submodels.terms.everything]
        if not everything.test.df:
            return []
        holds, fits = self.verdict != NONE, [submodels[self.terms]]
        if not holds and submodels.tau != 0.5:
            # A fit in a tail can pass through an odd environment, and leave all the others far.
            middle = submodels.at(0.5)
            fits, everything = [*fits, middle[self.terms]], middle[submodels.terms.everything]
        if submodels.terms.free and not (holds and self.even):
            likely = np.argsort(-everything.departure.gaps, kind="stable").tolist()
            choices = [[e] for e in likely[: c.likely]]
            choices += [likely[:n] for n in {2, room} if 1 < n <= room]
            fits += map(submodels.__getitem__, self.selector.proposer.best_without(choices))
        ratios = np.zeros(submodels.sample.n_env)
        for found in fits:
            gaps, floors = found.departure.gaps, _usual_noise(found, submodels.sample)
            # The fit leans towards an odd environment, so half of the least gap is ground enough.
            large = gaps > self._least_gap(found, 1.0 + holds) / 4
            typical = max(np.median(gaps), 0) + 2 * floors + 1e-300
            ratios = np.maximum(ratios, large * gaps / typical)
        used = sorted(set(range(self.whole.sample.n_env)) - self.aside)
        worst = np.argsort(-ratios, kind="stable")[:room].tolist()
        return [used[e] for e in worst if ratios[e] > c.suspect**2]

    def _carried_over(self, beta: Floats) -> Floats:
        """The solver's coefficients for all environments, from those without the ones aside."""
        whole, aside = self.whole, sorted(self.aside)
        sample, p, out = whole.sample, whole.scaled.data.n_columns, whole.scaled.zeros()
        out[:p], out[p:][~np.isin(np.arange(sample.n_env), aside)] = beta[:p], beta[p:]
        if sample.env_intercepts:
            out[p:][aside] = env_quantiles(sample, whole.scaled.residuals(out), whole.tau, aside)
        return out

    def far_from(self, terms: TermSet, bar: float = 1.0) -> frozenset[int]:
        """Those aside that lie far beyond their own noise, and the others' drift on ``terms``."""
        whole, rest, aside = self.whole, self.selector.submodels, sorted(self.aside)
        found = rest[terms]
        residuals = whole.scaled.residuals(self._carried_over(found.start))
        gaps, spreads = np.transpose([_own_fit(whole, found, residuals, e) for e in aside])
        usual = max(float(rest.sample.env_weights @ found.departure.gaps), 0)
        ratio = spreads / (rest.sample.spread(found.fit.residuals) + SMALLEST_SCALE)
        noise = _usual_noise(found, whole.sample)[aside] * np.maximum(ratio, 1) ** 2
        beyond = self.selector.constants.odd**2 * (usual + noise)
        far = gaps > np.maximum(beyond, self._least_gap(found, bar))
        return frozenset(np.array(aside)[far].tolist())
