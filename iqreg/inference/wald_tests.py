"""Wald tests of whole terms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats


@dataclass(frozen=True, eq=False)
class WaldTests:
    """Estimates and their covariance."""

    slots: Mapping[int, list[int]]  # where each term's coefficients are
    beta: Floats
    covariance: Floats

    def _solve(self, term: int, right: Floats) -> Floats:
        own = self.slots[term]
        if len(own) == 1:
            return right / (self.covariance[own[0], own[0]] + 1e-60)
        return np.asarray(np.linalg.lstsq(self.covariance[np.ix_(own, own)], right, None)[0])

    def statistic(self, term: int) -> float:
        b = self.beta[self.slots[term]]
        return max(float(b @ self._solve(term, b)), 0.0)

    def pvalue(self, term: int, dispersion: float = 1.0) -> float:
        """``dispersion`` multiplies the variance."""
        return float(chdtrc(len(self.slots[term]) or 1, self.statistic(term) / dispersion))

    def joint_pvalue(self, terms: Iterable[int], dispersion: float = 1.0) -> float:
        """Of several terms at once."""
        slots = [slot for term in terms for slot in self.slots[term]]
        return WaldTests({0: slots}, self.beta, self.covariance).pvalue(0, dispersion)

    def strongest(self, term: int) -> int:
        """Which of a term's coefficients is the most significant."""
        own = self.slots[term]
        squares = self.beta[own] ** 2 / (self.covariance.diagonal()[own] + 1e-60)
        return int(np.argmax(squares)) if own else 0

    def is_nearer_to(self, other: "WaldTests", term: int) -> bool:
        """Whether a term's coefficients are nearer to those in ``other`` than to 0."""
        own, theirs = self.beta[self.slots[term]], other.beta[other.slots[term]]
        return bool((2 * own - theirs) @ self._solve(term, theirs) > 0)

    def without(self, term: int) -> "WaldTests":
        """The one-step restricted estimates, with a term's coefficients held at 0."""
        own = self.slots[term]
        shift = self._solve(term, self.covariance[own]).T
        return WaldTests(
            self.slots,
            self.beta - shift @ self.beta[own],
            self.covariance - shift @ self.covariance[own],
        )
