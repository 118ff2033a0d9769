"""Ranking sets of terms on the quadratic approximation, by enumeration or local search."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.terms import Terms, TermSet
from iqreg.search.approximation import QuadraticApproximation, SetStatistics

Criterion = Callable[[SetStatistics], Floats]  # lower is better

_MAX_ENUMERATED = 14  # free terms
_MAX_WORK = 2**21  # sets times environments
_SWAP_ADDS = 30  # the best additions, which swaps pair with every deletion
_WALD_BATCH = 24  # sets tested at a time
_MAX_EXCLUSIONS = 10
_BEAM_WIDTH = 40


class Ranking:
    """Sets are rows of a Boolean matrix with a column per term."""

    def __init__(
        self, approximation: QuadraticApproximation, terms: Terms, max_terms: int, critical: Floats
    ) -> None:
        """``critical`` has each term's critical value for its Wald statistic."""
        self._approximation = approximation
        self._terms = terms
        self._max_terms = max_terms
        self._critical = critical
        p = len(terms.columns)
        self._keep = self._mask(terms.keep)
        self._identity = np.eye(p, dtype=bool)
        self._requires = np.array([self._mask(needs) for needs in terms.requires]).reshape(p, p)
        self._has_hierarchy = bool(self._requires.any())
        self._masks: list[Bools] = []
        self._statistics: list[SetStatistics] = []
        self.n_sets = 0

    def _mask(self, terms: TermSet) -> Bools:
        mask = np.zeros(len(self._terms.columns), bool)
        mask[list(terms)] = True
        return mask

    def _evaluate(self, masks: Bools) -> tuple[Bools, SetStatistics]:
        masks = masks[masks.sum(axis=1) <= self._max_terms]
        self._masks.append(masks)
        self._statistics.append(self._approximation.statistics(masks))
        self.n_sets += len(masks)
        return masks, self._statistics[-1]

    def _wald_ratios(self, masks: Bools, dispersion: Floats) -> Floats:
        """Each removable term's Wald statistic over its dispersion-adjusted critical value."""
        removable = masks & ~self._keep
        if self._has_hierarchy:
            removable &= ~(masks @ self._requires)
        critical = (np.maximum(dispersion, 1)[:, None] + 1) / 2 * self._critical
        return self._approximation.wald_statistics(masks, removable) / critical

    def _best_first(
        self, masks: Bools, statistics: SetStatistics, values: Floats, batch: int
    ) -> Iterator[int]:
        """The rows in order of the criterion, skipping those with an insignificant term."""
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        for lo in range(0, len(order), batch):
            rows = order[lo : lo + batch]
            ratios = self._wald_ratios(masks[rows], statistics.dispersion[rows])
            yield from rows[ratios.min(axis=1) >= 1].tolist()

    def _eliminate(self, mask: Bools, scale: bool = True) -> Bools:
        """Backward elimination until all terms are significant and at most ``max_terms`` remain."""
        while True:
            dispersion = (
                self._approximation.statistics(mask[None]).dispersion if scale else np.ones(1)
            )
            ratios = self._wald_ratios(mask[None], dispersion)[0]
            if ratios.min() >= 1 and mask.sum() <= self._max_terms:
                return mask
            n_dropped = max(1, np.sum(ratios < 0.2) // 2)
            mask = mask.copy()
            mask[np.argsort(ratios, kind="stable")[:n_dropped]] = False

    def _descend(
        self, criterion: Criterion, mask: Bools, among: Bools, seen: set[bytes]
    ) -> tuple[float, Bools]:
        """Backward elimination, then steepest descent by additions, deletions and swaps."""
        mask = self._eliminate(mask)
        value = float(criterion(self._evaluate(mask[None])[1])[0])
        while (key := mask.tobytes() + among.tobytes()) not in seen:
            seen.add(key)
            joining, leaving = among & ~mask, mask & ~self._keep
            adds = self._identity[joining] | self._requires[joining]
            drops = mask & ~(self._identity[leaving] | self._requires.T[leaving])
            moves = np.vstack([mask | adds, drops])
            for swapping in (False, True):
                if swapping:
                    best = np.argsort(criterion(self._approximation.statistics(mask | adds)))[
                        :_SWAP_ADDS
                    ]
                    moves = (drops[:, None] | adds[best]).reshape(-1, len(mask))
                moves, statistics = self._evaluate(moves)
                values = criterion(statistics)
                better = np.where(values < value - 1e-10, values, np.inf)
                row = next(self._best_first(moves, statistics, better, _WALD_BATCH), None)
                if row is not None:
                    mask, value = moves[row], float(values[row])
                    break
        return value, mask

    def _beam_search(self, criterion: Criterion, mask: Bools) -> list[Bools]:
        """Backward beam search: of the best sets of each size, the three with least score."""
        beam, best_by_size = mask[None], []
        while True:
            smaller = beam[:, None] & ~(self._identity | self._requires.T)[mask & ~self._keep]
            smaller = smaller[(smaller != beam[:, None]).any(axis=2)]
            if not len(smaller):
                break
            packed = np.packbits(smaller, axis=1)
            smaller = smaller[np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1]]
            values = criterion(self._approximation.statistics(smaller))
            order = np.argsort(values, kind="stable")[:_BEAM_WIDTH]
            beam = smaller[order]
            best_by_size.append((values[order[0]], beam[0]))
        return [mask for _, mask in sorted(best_by_size, key=lambda item: item[0])[:3]]

    def explore(self, criterion: Criterion, starts: Iterable[TermSet]) -> bool:
        """Search for the sets of least score; return whether all were enumerated."""
        free = list(self._terms.free)
        if len(free) <= _MAX_ENUMERATED and self._approximation.n_env << len(free) <= _MAX_WORK:
            masks = np.tile(self._keep, (1 << len(free), 1))
            masks[:, free] = np.arange(len(masks))[:, None] >> np.arange(len(free))[::-1] & 1
            if self._has_hierarchy:
                masks = masks[~((masks @ self._requires) & ~masks).any(axis=1)]
            self._evaluate(masks)
            return True
        everything, seen = np.ones_like(self._keep), set[bytes]()
        initial = [self._keep, self._eliminate(everything, scale=False), *map(self._mask, starts)]
        minima = [self._descend(criterion, mask, everything, seen) for mask in initial]
        best = min(minima, key=lambda minimum: minimum[0])[1]
        # A set that has an effect of y, or lacks one cause, is often a local minimum. So also
        # search backward from the significant terms of the full model.
        for mask in self._beam_search(criterion, initial[1] | best):
            minima.append(self._descend(criterion, mask, everything, seen))
        for _ in range(3):
            value, best = min(minima, key=lambda minimum: minimum[0])
            for term in np.flatnonzero(best & ~self._keep)[:_MAX_EXCLUSIONS]:
                among = ~(self._identity[term] | self._requires.T[term])
                for mask in (best & among, self._keep):
                    restricted = self._descend(criterion, mask, among, seen)[1]
                    minima.append(self._descend(criterion, restricted, everything, seen))
            if min(minimum[0] for minimum in minima) >= value:
                break
        return False

    def leaders(self, criterion: Criterion) -> Iterator[tuple[float, TermSet]]:
        """The sets evaluated so far, best first."""
        if len(self._masks) > 1:
            self._masks = [np.vstack(self._masks)]
            fields = zip(*self._statistics, strict=True)
            self._statistics = [SetStatistics(*map(np.concatenate, fields))]
        masks, values, seen = self._masks[0], criterion(self._statistics[0]), set()
        for row in self._best_first(masks, self._statistics[0], values, 8 * _WALD_BATCH):
            if (terms := frozenset(np.flatnonzero(masks[row]).tolist())) not in seen:
                seen.add(terms)
                yield float(values[row]), terms
