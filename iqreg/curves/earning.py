"""Which blocks of columns earn their place, and at what flexibility.

Near a fit, a robust or a quantile regression is least squares on a working response. So the
choice needs only the blocks' cross-products. The mean is asked first, since it shows most shapes
more clearly. Each quantile may then add to its answer, or drop what it sees nothing of.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import SMALLEST_SCALE
from iqreg.curves.candidates import Block
from iqreg.curves.space import Space

PER_COLUMN = 2.0  # what a column must add to the chi-squared, as in Akaike's criterion
_CLIP = 1.5  # robust standard deviations, in Huber's score
_SMOOTHING = 0.25  # the same, in a quantile's score
_MOST = 0.7  # the share of its best gain that a block takes in one round
_ROUNDS, _STEPS = 5, 24

# Given residuals to take a scale from: the scores of any residuals, over their mean slope.
Scores = Callable[[Floats], Callable[[Floats], Floats]]


def _scale(space: Space, r: Floats) -> float:
    return max(space.sample.spread(r), SMALLEST_SCALE * space.y_spread)


def mean_scores(space: Space) -> Scores:
    def scores(typical: Floats) -> Callable[[Floats], Floats]:
        limit = _CLIP * _scale(space, typical)
        slope = max(space.sample.mean(np.where(np.abs(typical) < limit, 1.0, 0.0)), 0.5)
        return lambda r: np.clip(r, -limit, limit) / slope

    return scores


def quantile_scores(space: Space, tau: float, least: float) -> Scores:
    """``least`` is the smallest bandwidth."""

    def scores(typical: Floats) -> Callable[[Floats], Floats]:
        h = max(_SMOOTHING * (scale := _scale(space, typical)), least)
        density = space.sample.mean(np.exp(-0.5 * (typical / h) ** 2)) / (h * np.sqrt(2 * np.pi))
        return lambda r: (tau - ndtr(-r / h)) / max(density, 0.5 * min(tau, 1 - tau) / scale)

    return scores


def settled(space: Space, r: Floats, scores: Scores, z: Floats) -> tuple[Floats, Floats]:
    """The residuals once the lines and the columns z are fitted; and the change in their part.

    Conjugate gradients cope with rows whose noise differs in size.
    """
    root, total = inverse_roots((z @ z.T)[None])[0], np.zeros(len(z))
    direction, part, before = np.zeros(len(r)), total, np.inf
    score = scores(r)
    for i in range(_STEPS):
        pull = score(r) * space.root
        step = root.T @ (root @ (z @ pull))
        change = pull - space.residual(pull) + step @ z
        if (size := float(change @ change)) <= pull @ pull / len(r):  # under one standard error
            break
        carried = size / before * (i % 4 > 0)
        direction, part, before = change + carried * direction, step + carried * part, size
        slope = direction @ pull
        drop = slope - direction @ (score(r - direction / space.root) * space.root)
        length = min(slope / max(drop, 1e-300), 4.0)
        r, total = r - length * direction / space.root, total + length * part
        score = scores(r) if i % 4 == 3 else score
    return r, total


class Market:
    """Blocks that are ``outside`` are judged beside the others, but never join the fit."""

    def __init__(
        self, space: Space, blocks: Sequence[Block], outside: Bools, least_share: float
    ) -> None:
        self._space, self._blocks, self._outside = space, blocks, outside
        self._z = np.vstack([block.z for block in blocks])
        self._starts = np.cumsum([0, *(len(block.z) for block in blocks)])
        self._leverages = np.array([np.mean(block.z[:3] ** 2, axis=0) for block in blocks])
        self._gram, self._least_share = self._z @ self._z.T, least_share

    def _active(self, steps: Ints, without: int = -1) -> Ints:
        widths = [block.widths[step] for block, step in zip(self._blocks, steps, strict=True)]
        fitted = [i for i in np.flatnonzero(steps * ~self._outside) if i != without]
        return np.array([self._starts[i] + j for i in fitted for j in range(widths[i])], np.int64)

    def _noise(self, scores: Floats) -> Floats:
        """The variance of a unit column's product with the scores, over their sum of squares."""
        space, units = self._space, self._space.sample.units
        total = scores @ scores + 1e-300
        noise = np.maximum(self._leverages @ scores**2 / total, 1 / space.sample.effective_size)
        for i, start in enumerate(self._starts[:-1] if units.cells else ()):
            moves = (self._z[start : min(start + 3, self._starts[i + 1])] * scores).T
            sums = units.by_cluster(units.by_cell(moves - moves.mean(axis=0)))
            noise[i] *= max(float(np.sum(sums**2) / (np.sum(moves**2) + 1e-300)), 1.0)
        return noise / space.spare

    def _gains(self, i: int, steps: Ints, b: Floats) -> tuple[Floats, float]:
        """The squares that block i explains at each step, and those that the others do."""
        own, rest = slice(*self._starts[i : i + 2]), self._active(steps, i)
        root = inverse_roots(self._gram[rest[:, None], rest][None])[0]
        cross, known = root @ self._gram[rest, own], root @ b[rest]
        left = self._gram[own, own] - cross.T @ cross
        inverse = inverse_roots(left[None])[0]
        gains = np.cumsum((inverse @ (b[own] - known @ cross)) ** 2)
        new = (inverse.diagonal() > 0) & (inverse.diagonal() < 1e3)
        gains[~np.logical_and.accumulate(new)] = -np.inf
        return np.r_[0.0, gains][self._blocks[i].widths], float(known @ known)

    def _sweeps(self, steps: Ints, beta: Floats, scores: Floats, costs: Sequence[Floats]) -> Ints:
        """Give each block its best step in turn, the most promising first."""
        active, noise, steps = self._active(steps), self._noise(scores), steps.copy()
        b = self._gram[:, active] @ beta + (sums := self._z @ scores)
        total = beta @ (b + sums)[active] + scores @ scores

        def worth(i: int) -> Floats:
            gains, others = self._gains(i, steps, b)
            left = np.maximum(
                total - others - np.maximum(gains, 0), 0.1 * (scores @ scores) + 1e-300
            )
            enough = gains >= self._least_share * left * (np.arange(len(gains)) > 0)
            return np.where(
                enough, np.log1p(np.maximum(gains, 0) / left) / noise[i] - costs[i], -np.inf
            )

        order = np.argsort([-worth(i).max() for i in range(len(steps))], kind="stable").tolist()
        raised = np.zeros(len(steps), bool)
        for _ in range(4):
            before = steps.copy()
            for i in order:
                values = worth(i)[: steps[i] + 1 if raised[i] else None]
                best, now = int(values.argmax()), max(values[steps[i]], values[0])
                if best > steps[i]:
                    # Scores saturate far from the fit, and their corners call for too many
                    # knots. So a block takes most of its gain, and rises again after a refit.
                    best = int(np.argmax(values - now >= _MOST * (values[best] - now)))
                    raised[i] = True
                steps[i] = best
            if (steps == before).all():
                break
        return steps

    def choose(
        self, r: Floats, scores: Scores, costs: Sequence[Floats], start: Ints
    ) -> tuple[Ints, Floats]:
        """Each block's step, and the residuals of that fit. ``r`` are those without any block."""
        steps, space, beta = start, self._space, np.zeros(len(self._z))
        for last in reversed(range(_ROUNDS + 1)):
            active = self._active(steps)
            z, dropped = self._z[active], np.setdiff1d(np.flatnonzero(beta), active)
            # What the dropped columns had fitted passes to the others, as far as it can.
            lost, root = beta[dropped] @ self._z[dropped], inverse_roots((z @ z.T)[None])[0]
            taken = root.T @ (root @ (z @ lost))
            r = r + (lost - taken @ z) / space.root
            r, change = settled(space, r, scores, z)
            beta[dropped] = 0.0
            beta[active] += taken + change
            before = steps
            if last:
                steps = self._sweeps(steps, beta[active], scores(r)(r) * space.root, costs)
            if (steps == before).all():
                break
        return steps, r
