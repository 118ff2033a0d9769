"""The shapes that one set of terms calls for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from iqreg._shapes import Bend, Product, Shapes
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves import earning
from iqreg.curves.candidates import (
    HINT,
    Block,
    bend_block,
    bend_hint,
    bins_of,
    product_block,
    product_hints,
)
from iqreg.curves.space import Space, some_rows

_ROWS_PER_COLUMN = 10  # on the rarer side of the quantile
_QUIET = 0.03  # the most that a term outside the set may explain by its lines
_AT_ONCE, _LOOKS = 24, 3  # blocks that are built in one look at the scores, and such looks


class Effort(NamedTuple):
    rows: int
    steps: int  # of flexibility: a bend has up to 2 ** steps - 1 columns
    level: float  # about the chance that any straight term bends
    least_share: float  # of the residual variance, that a shape must explain


FULL = Effort(10_000, 5, 0.05, 0.002)
_GLANCE = Effort(3_000, 2, 1e-4, 0.02)


def _lines(space: Space, terms: Terms, outside: TermSet) -> list[Floats]:
    x = space.sample.x
    return [space.residual(x[j] * space.root) for t in sorted(outside) for j in terms.columns[t]]


def _covered(space: Space, terms: Terms, context: TermSet, scores: Floats) -> TermSet:
    """The terms that can be judged.

    A term outside the ``context`` is not in the fit. The scores would bend by themselves if its
    line explained much, so it is judged only if that does not.
    """
    weighted, covered = scores * space.root, set(context)
    for term in (terms.may_bend | terms.may_multiply) - context:
        left = weighted
        for line in _lines(space, terms, frozenset([term])):
            left = space.less_each(left, line)
        chance = space.sample.n_env * len(terms.columns[term]) / len(scores)
        if left @ left >= (1 - _QUIET - 2 * chance) * (weighted @ weighted):
            covered.add(term)
    return frozenset(covered)


class _Offers:
    """Blocks are costly, so one is built only once some scores hint at its shape."""

    def __init__(
        self, space: Space, terms: Terms, context: TermSet, covered: TermSet, steps: int
    ) -> None:
        self._space, self._terms, self._context, self._steps = space, terms, context, steps
        self._covered, self._seen, self.blocks = covered, set[tuple[int, ...]](), list[Block]()
        x, self._depth = space.sample.x, max(steps, 3)
        self._bins = {
            t: bins_of(x[terms.columns[t][0]], self._depth)
            for t in sorted(terms.may_bend & covered)
        }

    def grow(self, scores: Floats) -> bool:
        """Whether any block was added."""
        space, terms, before = self._space, self._terms, len(self.blocks)
        moves = space.residual(scores * space.root) * space.root
        hints: dict[tuple[int, ...], float] = {
            (t,): bend_hint(bins, self._depth, moves) for t, bins in self._bins.items()
        }
        if terms.may_multiply:
            hints.update(product_hints(space.sample, terms, moves).items())
        new = [key for key, p in hints.items() if p < HINT and self._covered.issuperset(key)]
        for key in sorted(set(new) - self._seen, key=lambda key: (hints[key], key))[:_AT_ONCE]:
            self._seen.add(key)
            lines = _lines(space, terms, frozenset(key) - self._context)
            if len(key) == 1:
                block = bend_block(space, key[0], terms.columns[key[0]][0], self._steps, lines)
            else:
                block = product_block(space, terms, (key[0], key[1]), lines)
            self.blocks += [block] if block else []
        return len(self.blocks) > before


def _earned(
    sample: Sample, terms: Terms, context: TermSet, taus: Sequence[float], effort: Effort
) -> tuple[list[tuple[Block, int]], TermSet]:
    """The blocks that are needed, each with its step; and the terms that could be judged."""
    space = Space(sample, terms.support(context)[terms.intercept >= 0 :])
    beyond = sample.effective_size * space.spare * max(min(tau, 1 - tau) for tau in taus)
    finest = int(np.clip(np.log2(2 * beyond / _ROWS_PER_COLUMN + 1), 1, effort.steps))
    mean = earning.mean_scores(space)
    r = space.residual((sample.y - sample.mean(sample.y)) * space.root) / space.root
    r = earning.settled(space, r, mean, np.empty((0, len(r))))[0]
    covered = _covered(space, terms, context, mean(r)(r))
    if np.abs(r).max() < 1e-8 * space.y_spread:
        return [], covered
    offers, counts = (
        _Offers(space, terms, context, covered, finest),
        (len(terms.may_bend) * effort.steps, len(terms.may_multiply) ** 2 / 2),
    )
    blocks, entry = offers.blocks, 2 * np.log(np.maximum(counts, 1) / effort.level)

    def costs() -> list[Floats]:
        return [
            earning.PER_COLUMN * b.widths + (b.widths > 0) * entry[len(b.terms) - 1] for b in blocks
        ]

    @cache
    def market(n: int) -> earning.Market:
        outside = np.array([not context.issuperset(block.terms) for block in blocks[:n]])
        return earning.Market(space, blocks[:n], outside, effort.least_share)

    first, left = np.zeros(0, np.int64), r
    for _ in range(_LOOKS):
        if not offers.grow(mean(left)(left)):
            break
        first, left = market(len(blocks)).choose(
            r, mean, costs(), np.pad(first, (0, len(blocks) - len(first)))
        )
    least = sample.mean(spans.width) / 2 if (spans := sample.spans) else 0.0
    scores = [earning.quantile_scores(space, tau, least) for tau in taus]
    for tau, each in zip(taus, scores, strict=True):
        own = earning.settled(
            space, left - sample.quantiles(left, [tau])[0], each, np.empty((0, len(r)))
        )[0]
        offers.grow(each(own)(own))
    if not blocks:
        return [], covered
    first, prices = np.pad(first, (0, len(blocks) - len(first))), costs()
    for block, cost, step in zip(blocks, prices, first, strict=True):
        cost[step] = min(cost[step], block.widths[step] + 1)
    steps = np.max(
        [market(len(blocks)).choose(r, each, prices, first)[0] for each in scores], axis=0
    )
    chosen = sorted(zip(blocks, steps.tolist(), strict=True), key=lambda item: item[0].terms)
    return [(block, step) for block, step in chosen if step], covered


def find_shapes(
    whole: Sample, terms: Terms, context: TermSet, taus: Sequence[float]
) -> tuple[Shapes, TermSet]:
    """The shapes beside the lines of the ``context``, and the terms that could be judged."""
    sample = some_rows(whole, FULL.rows)
    chosen, covered = _earned(sample, terms, context, taus, FULL)
    more = len(whole.y) > 3 * len(sample.y)  # all rows can tell finer shapes than some did
    shapes = [b.shape(min(step + more, len(b.choices)), whole, terms) for b, step in chosen]
    return Shapes(
        len(terms.columns),
        len(whole.x),
        tuple(shape for shape in shapes if isinstance(shape, Bend)),
        tuple(shape for shape in shapes if isinstance(shape, Product)),
    ), covered


def clearly_bent(whole: Sample, terms: Terms, selected: TermSet, tau: float) -> TermSet:
    """The terms that bend beyond doubt: beside the selected ones or, failing that, beside all."""
    if not terms.may_bend:
        return frozenset()
    sample, terms = some_rows(whole, _GLANCE.rows), replace(terms, may_multiply=frozenset())
    chosen, judged = _earned(sample, terms, selected, [tau], _GLANCE)
    if rest := terms.may_bend - judged:
        chosen += _earned(sample, replace(terms, may_bend=rest), selected | rest, [tau], _GLANCE)[0]
    return frozenset(block.terms[0] for block, _ in chosen)
