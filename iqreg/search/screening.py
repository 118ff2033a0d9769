"""Variable screening for a table with too many columns.

Descendants of y predict it best and mask its causes, and nothing tells them apart
yet. So forward selection is run several times, each time without the first choices of the
runs before, and all that any run picks is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from iqreg._columns import independent_columns, r_factor
from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet

_RUNS, _STEPS, _MARGINAL = 10, 12, 8
_ROWS_PER_COLUMN = 8
_MOST_COLUMNS = 60


@dataclass(frozen=True, eq=False)
class Screen:
    """The terms that are left, and the way back to the numbering of all."""

    terms: list[int]
    columns: Ints
    n_terms: int  # these two count all
    n_columns: int

    @property
    def dropped_any(self) -> bool:
        return len(self.terms) < self.n_terms

    def wide_terms(self, terms: TermSet) -> TermSet:
        return frozenset(self.terms[t] for t in terms)

    def narrow_terms(self, terms: TermSet) -> TermSet:
        return frozenset(i for i, t in enumerate(self.terms) if t in terms)

    def wide_rows(self, values: Floats) -> Floats:
        """Values per column and then per environment, with 0 for the columns screened out."""
        out = np.zeros((self.n_columns, *values.shape[1:]))
        out[self.columns] = values[: len(self.columns)]
        return np.concatenate([out, values[len(self.columns) :]])

    @classmethod
    def of(cls, sample: Sample, terms: Terms, chosen: TermSet) -> "Screen":
        return cls(
            sorted(chosen), np.sort(terms.support(chosen)), len(terms.columns), len(sample.x)
        )

    def narrow(self, sample: Sample, terms: Terms) -> tuple[Sample, Terms]:
        if not self.dropped_any:
            return sample, terms
        place, p = {j: i for i, j in enumerate(self.columns.tolist())}, self.n_columns
        extra = sample.extra
        if extra is not None:
            extra = extra[(np.arange(0, len(extra), p)[:, None] + self.columns).ravel()]
        intercept = place.get(sample.intercept, -1)
        narrow = replace(sample, x=sample.x[self.columns], intercept=intercept, extra=extra)
        return narrow.completed(), Terms(
            tuple(tuple(place[j] for j in terms.columns[t]) for t in self.terms),
            tuple(self.narrow_terms(terms.requires[t]) for t in self.terms),
            self.narrow_terms(terms.keep),
            intercept,
            tuple(place[j] for j in terms.boundable if j in place),
            len(terms.columns) - len(self.terms),
            bend_columns=frozenset(place[j] for j in terms.bend_columns if j in place),
        )


class Screener:
    """Forward selection by least squares within environments, on winsorised variables."""

    def __init__(self, sample: Sample, terms: Terms) -> None:
        self._sample, self._terms = sample, terms
        self._x = self._standardised(sample.x)
        self._owners = np.full(len(sample.x), -1)
        for term, columns in enumerate(terms.columns):
            self._owners[list(columns)] = term
        self._threshold = 2 * np.log(len(terms.columns) + 1) / sample.effective_size
        levels = sample.n_env * sample.env_intercepts
        self._room = min(max((len(sample.y) - levels) // _ROWS_PER_COLUMN, 3), _MOST_COLUMNS)

    def _standardised(self, values: Floats) -> Floats:
        """Winsorised, of unit length, and centred within environments unless constant there."""
        sample = self._sample
        low, high = np.quantile(values, [0.25, 0.75], axis=1, keepdims=True)
        reach = np.where(high > low, 3 * (high - low), np.inf)
        values = np.clip(values, low - reach, high + reach)
        values -= values @ sample.mass[:, None]
        means = sample.env_means(values)
        within = (values - np.repeat(means, sample.sizes, axis=1)) * np.sqrt(sample.mass)
        values *= np.sqrt(sample.mass)
        varies = np.linalg.norm(within, axis=1) > 1e-6 * np.linalg.norm(values, axis=1)
        values = np.where(varies[:, None], within, values * (not sample.env_intercepts))
        return np.asarray(values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300))

    def _forward(self, y: Floats, given: TermSet, excluded: list[int], steps: int) -> list[int]:
        """The terms that forward selection adds, while each beats the risk inflation criterion."""
        x, terms, picked = self._x, self._terms, list[int]()
        unexplained, basis = np.ones(len(x)), np.empty((0, len(y)))
        unavailable = np.isin(self._owners, [-1, *excluded])
        entering = sorted(given)
        for _ in range(steps + 1):
            for j in (j for term in entering for j in terms.columns[term]):
                direction, unavailable[j] = x[j] - basis @ x[j] @ basis, True
                if (size := np.linalg.norm(direction)) > 1e-5:
                    basis = np.vstack([basis, direction := direction / size])
                    unexplained = unexplained - (x @ direction) ** 2
                    y = y - (y @ direction) * direction
            gains = np.where(
                unavailable | (unexplained < 1e-8), 0, (x @ y) ** 2 / np.maximum(unexplained, 1e-8)
            )
            if len(picked) == steps or gains.max() <= self._threshold * (y @ y):
                break
            picked += (entering := [int(self._owners[gains.argmax()])])
        return picked

    def _add_up_to(self, chosen: TermSet, ranked: list[int], most: int) -> TermSet:
        """Add terms in order, passing over any that is collinear or exceeds ``most`` columns."""
        sample, terms, centred = self._sample, self._terms, self._terms.intercept >= 0
        for term in dict.fromkeys(ranked):
            more = terms.including(chosen, term)
            columns = terms.support(more)
            if more != chosen and len(columns) <= most and self._usable(term):
                starts = sample.starts[[0, -1]] if centred else None
                if independent_columns(r_factor(sample.x[columns[centred:]], starts)[0]).all():
                    chosen = more
        return chosen

    def _usable(self, term: int) -> bool:
        return bool(self._x[list(self._terms.columns[term])].any(axis=1).all())

    def first(self) -> TermSet:
        keep, y = self._terms.keep, self._standardised(self._sample.y[None])[0]
        runs: list[list[int]] = []
        while len(runs) < _RUNS and (run := self._forward(y, keep, [r[0] for r in runs], _STEPS)):
            runs.append(run)
        marginal = self._owners[np.argsort(-np.abs(self._x @ y), kind="stable")]
        ranked = [run[i] for i in range(_STEPS) for run in runs if i < len(run)]
        room = len(self._terms.support(keep)) + self._room
        return self._add_up_to(keep, ranked + marginal[marginal >= 0][:_MARGINAL].tolist(), room)

    def again(self, screened: TermSet, selected: TermSet, scores: Floats) -> TermSet:
        """Add what a fit's scores still show, such as a cause that acts only at its quantile."""
        ranked = self._forward(self._standardised(scores[None])[0], selected, [], _MARGINAL)
        return self._add_up_to(
            screened, ranked, len(self._terms.support(screened)) + self._room // 2
        )
