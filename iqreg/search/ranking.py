"""Ranking sets of terms on the stand-in: all of them if they are few, else by local search."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.terms import Terms, TermSet
from iqreg.search.approximation import QuadraticApproximation, SetStatistics

Score = Callable[[SetStatistics], Floats]  # lower is better

_MOST_LISTED = 14  # free terms
_MOST_WORK = 2**21  # sets times environments
_SWAP_ADDS, _CHECKED, _KICKS, _BEAM = 30, 24, 10, 40


class Ranking:
    """Sets are rows of a Boolean matrix with a column per term."""

    def __init__(
        self, approximation: QuadraticApproximation, terms: Terms, max_terms: int, needed: Floats
    ) -> None:
        """``needed`` is the Wald statistic that each term must reach to have signal."""
        self._approximation, self._terms, self._max_terms, self._needed = (
            approximation,
            terms,
            max_terms,
            needed,
        )
        p = len(terms.columns)
        self._keep, self._own = self._mask(terms.keep), np.eye(p, dtype=bool)
        self._requires = np.array([self._mask(needs) for needs in terms.requires]).reshape(p, p)
        self._nested = bool(self._requires.any())
        self._masks: list[Bools] = []
        self._figures: list[SetStatistics] = []
        self.n_sets = 0

    def _mask(self, terms: TermSet) -> Bools:
        mask = np.zeros(len(self._terms.columns), bool)
        mask[list(terms)] = True
        return mask

    def _evaluate(self, masks: Bools) -> tuple[Bools, SetStatistics]:
        masks = masks[masks.sum(axis=1) <= self._max_terms]
        self._masks.append(masks)
        self._figures.append(self._approximation.figures(masks))
        self.n_sets += len(masks)
        return masks, self._figures[-1]

    def _signals(self, masks: Bools, dispersion: Floats) -> Floats:
        """Each removable term's Wald statistic, as a multiple of what it needs."""
        removable = masks & ~self._keep
        if self._nested:
            removable &= ~(masks @ self._requires)
        allowance = (np.maximum(dispersion, 1)[:, None] + 1) / 2 * self._needed
        return self._approximation.gains(masks, removable) / allowance

    def _best_first(
        self, masks: Bools, figures: SetStatistics, scores: Floats, step: int
    ) -> Iterator[int]:
        """The rows in order of score, passing over those with a term that has no signal."""
        order = np.argsort(scores, kind="stable")[: np.isfinite(scores).sum()]
        for lo in range(0, len(order), step):
            rows = order[lo : lo + step]
            clear = self._signals(masks[rows], figures.dispersion[rows]).min(axis=1) >= 1
            yield from rows[clear].tolist()

    def _pruned(self, mask: Bools, wary: bool = True) -> Bools:
        """Drop the weakest terms until all have signal: several at once while there are many."""
        while True:
            dispersion = self._approximation.figures(mask[None]).dispersion if wary else np.ones(1)
            wald_tests = self._signals(mask[None], dispersion)[0]
            if wald_tests.min() >= 1 and mask.sum() <= self._max_terms:
                return mask
            mask = mask.copy()
            mask[np.argsort(wald_tests, kind="stable")[: max(1, np.sum(wald_tests < 0.2) // 2)]] = (
                False
            )

    def _descend(
        self, score: Score, mask: Bools, among: Bools, seen: set[bytes]
    ) -> tuple[float, Bools]:
        """Prune, then take the best addition, removal or swap until none helps."""
        mask = self._pruned(mask)
        value = float(score(self._evaluate(mask[None])[1])[0])
        while (key := mask.tobytes() + among.tobytes()) not in seen:
            seen.add(key)
            joining, leaving = among & ~mask, mask & ~self._keep
            adds = self._own[joining] | self._requires[joining]
            drops = mask & ~(self._own[leaving] | self._requires.T[leaving])
            moves = np.vstack([mask | adds, drops])
            for swapping in (False, True):
                if swapping:
                    best = np.argsort(score(self._approximation.figures(mask | adds)))[:_SWAP_ADDS]
                    moves = (drops[:, None] | adds[best]).reshape(-1, len(mask))
                moves, figures = self._evaluate(moves)
                scores = score(figures)
                better = np.where(scores < value - 1e-10, scores, np.inf)
                if (
                    row := next(self._best_first(moves, figures, better, _CHECKED), None)
                ) is not None:
                    mask, value = moves[row], float(scores[row])
                    break
        return value, mask

    def _backwards(self, score: Score, mask: Bools) -> list[Bools]:
        """The best sets met by removing one term at a time, following the best few of each size."""
        beam, met = mask[None], []
        while True:
            smaller = beam[:, None] & ~(self._own | self._requires.T)[mask & ~self._keep]
            smaller = smaller[(smaller != beam[:, None]).any(axis=2)]
            if not len(smaller):
                break
            packed = np.packbits(smaller, axis=1)
            smaller = smaller[np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1]]
            scores = score(self._approximation.figures(smaller))
            order = np.argsort(scores, kind="stable")[:_BEAM]
            beam = smaller[order]
            met.append((scores[order[0]], beam[0]))
        return [mask for _, mask in sorted(met, key=lambda item: item[0])[:3]]

    def explore(self, score: Score, starts: Iterable[TermSet]) -> bool:
        """Look for the sets that score best; return whether all were listed."""
        free = list(self._terms.free)
        if len(free) <= _MOST_LISTED and self._approximation.n_env << len(free) <= _MOST_WORK:
            masks = np.tile(self._keep, (1 << len(free), 1))
            masks[:, free] = np.arange(len(masks))[:, None] >> np.arange(len(free))[::-1] & 1
            self._evaluate(
                masks[~((masks @ self._requires) & ~masks).any(axis=1)] if self._nested else masks
            )
            return True
        anything, seen = np.ones_like(self._keep), set[bytes]()
        points = [self._keep, self._pruned(anything, False), *map(self._mask, starts)]
        ends = [self._descend(score, mask, anything, seen) for mask in points]
        best = min(ends, key=lambda end: end[0])[1]
        # An effect of the response tends to hold its place, and a set short of one cause is a
        # trap. So come from the other side as well: keep all but some of what predicts best.
        for mask in self._backwards(score, points[1] | best):
            ends.append(self._descend(score, mask, anything, seen))
        for _ in range(3):
            value, best = min(ends, key=lambda end: end[0])
            for term in np.flatnonzero(best & ~self._keep)[:_KICKS]:
                among = ~(self._own[term] | self._requires.T[term])
                for mask in (best & among, self._keep):
                    ends.append(
                        self._descend(
                            score, self._descend(score, mask, among, seen)[1], anything, seen
                        )
                    )
            if min(end[0] for end in ends) >= value:
                break
        return False

    def leaders(self, score: Score) -> Iterator[tuple[float, TermSet]]:
        """The sets met so far, best first."""
        if len(self._masks) > 1:
            self._masks = [np.vstack(self._masks)]
            self._figures = [SetStatistics(*map(np.concatenate, zip(*self._figures, strict=True)))]
        masks, scores, seen = self._masks[0], score(self._figures[0]), set()
        for row in self._best_first(masks, self._figures[0], scores, 8 * _CHECKED):
            if (terms := frozenset(np.flatnonzero(masks[row]).tolist())) not in seen:
                seen.add(terms)
                yield float(scores[row]), terms
