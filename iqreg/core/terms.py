"""The terms of a model, and which sets of them are allowed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from iqreg._shapes import Smooth
from iqreg._typing import Ints

TermSet = frozenset[int]


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms are numbered in formula order; the intercept is not one of them."""

    columns: tuple[tuple[int, ...], ...]  # the design columns of each term
    requires: tuple[TermSet, ...]  # the lower-order terms that each one needs
    keep: TermSet  # always in, together with what they need
    intercept: int  # its column, or -1
    boundable: tuple[int, ...] = ()  # columns whose instrument may be winsorised
    n_screened_out: int = 0  # further terms that these were picked from
    may_bend: TermSet = frozenset()  # lines whose shape has not been looked into
    may_multiply: TermSet = frozenset()
    smooths: tuple[Smooth, ...] = ()  # the curves that are asked for, and still to be chosen
    bend_columns: frozenset[int] = frozenset()  # the nonlinear ones of the splines that a fit added
    n_added: int = 0  # the last so many are products that a fit added, which the user never sees

    @property
    def added(self) -> range:
        return range(len(self.columns) - self.n_added, len(self.columns))

    def with_shapes_for(self, terms: TermSet) -> "Terms":
        """With only these terms open to a spline or a product."""
        return replace(
            self,
            may_bend=self.may_bend & terms,
            may_multiply=self.may_multiply & terms,
            smooths=tuple(smooth for smooth in self.smooths if smooth.term in terms),
        )

    def with_products(self, terms: TermSet) -> TermSet:
        return terms.union(t for t in self.added if self.requires[t] <= terms)

    @cached_property
    def everything(self) -> TermSet:
        return frozenset(range(len(self.columns)))

    @cached_property
    def free(self) -> tuple[int, ...]:
        return tuple(sorted(self.everything - self.keep))

    @cached_property
    def _needed_by(self) -> tuple[TermSet, ...]:
        return tuple(
            frozenset(other for other, needs in enumerate(self.requires) if term in needs)
            for term in range(len(self.columns))
        )

    def including(self, terms: TermSet, term: int) -> TermSet:
        return terms | self.requires[term] | {term}

    def with_all(self, terms: TermSet, more: Iterable[int]) -> TermSet:
        return terms.union(*(self.including(terms, term) for term in more))

    def excluding(self, terms: TermSet, term: int) -> TermSet:
        return terms - self._needed_by[term] - {term}

    def removable(self, terms: TermSet) -> list[int]:
        """The terms that can leave on their own."""
        return [term for term in sorted(terms - self.keep) if not self._needed_by[term] & terms]

    def valid(self, terms: TermSet) -> bool:
        return self.keep <= terms <= self.everything and all(
            self.requires[term] <= terms for term in terms
        )

    def support(self, terms: TermSet) -> Ints:
        """The columns of a set of terms, with the intercept first."""
        columns = [self.intercept] if self.intercept >= 0 else []
        for term in sorted(terms):
            columns += self.columns[term]
        return np.array(columns, np.int64)

    def subsets(self, most: int) -> Iterator[TermSet]:
        """Every valid set of at most ``most`` terms, smallest first."""
        for size in range(min(most - len(self.keep), len(self.free)) + 1):
            for chosen in combinations(self.free, size):
                if self.valid(terms := self.keep.union(chosen)):
                    yield terms
