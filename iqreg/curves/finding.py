"""The shapes that one set of terms calls for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iqreg._shapes import Bend, Product, Shapes
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves import earning
from iqreg.curves.candidates import Block, bend_block, likely_pairs, product_block
from iqreg.curves.space import Space, some_rows

_ROWS_PER_COLUMN = 10  # on the rarer side of the quantile
_QUIET = 0.03  # the most that a term outside the set may explain by its lines
_MOST_COLUMNS, _MOST_PAIRS = 500, 24


class Effort(NamedTuple):
    rows: int
    steps: int  # of flexibility: a bend has up to 2 ** steps - 1 columns
    level: float  # about the chance that any straight term bends
    least_share: float  # of the residual variance, that a shape must explain


FULL = Effort(20_000, 5, 0.05, 0.002)
GLANCE = Effort(3_000, 2, 1e-4, 0.02)


def _lines(space: Space, terms: Terms, outside: TermSet) -> list[Floats]:
    x = space.sample.x
    return [space.residual(x[j] * space.root) for t in sorted(outside) for j in terms.columns[t]]


def _blocks(
    space: Space, terms: Terms, context: TermSet, scores: Floats, steps: int
) -> tuple[list[Block], TermSet]:
    """The candidates, and the terms that they cover.

    A term outside the ``context`` is not in the fit. Its scores would bend by themselves if its
    line explained much, so it is a candidate only if that does not.
    """
    weighted, covered = scores * space.root, set(context)
    for term in (terms.may_bend | terms.may_multiply) - context:
        left = weighted
        for line in _lines(space, terms, frozenset([term])):
            left = space.less_each(left, line)
        chance = space.sample.n_env * len(terms.columns[term]) / len(scores)
        if left @ left >= (1 - _QUIET - 2 * chance) * (weighted @ weighted):
            covered.add(term)

    def bend(term: int, steps: int) -> Block | None:
        lines = _lines(space, terms, frozenset([term]) - context)
        return bend_block(space, term, terms.columns[term][0], steps, lines)

    bendable, room = sorted(terms.may_bend & covered), _MOST_COLUMNS >> steps
    if len(bendable) > room and steps > 2:  # only the most promising get the finer steps
        rough = {t: block for t in bendable if (block := bend(t, 2))}
        ranked = sorted(rough, key=lambda t: -float(np.sum((rough[t].z @ weighted) ** 2)))
        found = [bend(t, steps) for t in ranked[:room]] + [
            rough[t] for t in ranked[room : 5 * room]
        ]
    else:
        found = [bend(term, steps) for term in bendable]
    for pair in (
        likely_pairs(space.sample, terms, scores, _MOST_PAIRS) if terms.may_multiply else ()
    ):
        if covered.issuperset(pair):
            lines = _lines(space, terms, frozenset(pair) - context)
            found.append(product_block(space, terms, pair, lines))
    return [block for block in found if block], frozenset(covered)


def find_shapes(
    whole: Sample, terms: Terms, context: TermSet, taus: Sequence[float], effort: Effort = FULL
) -> tuple[Shapes, TermSet]:
    """The shapes beside the lines of the ``context``, and the terms that could be judged."""
    sample, none = some_rows(whole, effort.rows), Shapes(len(terms.columns), len(whole.x))
    space = Space(sample, terms.support(context)[terms.intercept >= 0 :])
    beyond = sample.effective_size * space.spare * max(min(tau, 1 - tau) for tau in taus)
    finest = int(np.clip(np.log2(2 * beyond / _ROWS_PER_COLUMN + 1), 1, effort.steps))
    mean = earning.mean_scores(space)
    r = space.residual((sample.y - sample.mean(sample.y)) * space.root) / space.root
    r = earning.settled(space, r, mean, np.empty((0, len(r))))[0]
    blocks, covered = _blocks(space, terms, context, mean(r), finest)
    if not blocks or np.abs(r).max() < 1e-8 * sample.spread(sample.y):
        return none, covered
    counts = len(terms.may_bend) * effort.steps, len(terms.may_multiply) ** 2 / 2
    costs = [
        earning.PER_COLUMN * b.widths
        + (b.widths > 0) * 2 * np.log(counts[len(b.terms) - 1] / effort.level)
        for b in blocks
    ]
    outside = np.array([not context.issuperset(block.terms) for block in blocks])
    market = earning.Market(space, blocks, outside, effort.least_share)
    first = market.choose(r, mean, costs, np.zeros(len(blocks), np.int64))[0]
    for block, cost, step in zip(blocks, costs, first, strict=True):
        cost[step] = min(cost[step], block.widths[step] + 1)
    least = sample.mean(spans.width) / 2 if (spans := sample.spans) else 0.0
    steps = np.max(
        [
            market.choose(r, earning.quantile_scores(space, tau, least), costs, first)[0]
            for tau in taus
        ],
        axis=0,
    )
    chosen = sorted(zip(blocks, steps.tolist(), strict=True), key=lambda item: item[0].terms)
    shapes = [block.shape(step, whole, terms) for block, step in chosen if step]
    return Shapes(
        none.n_terms,
        none.n_columns,
        tuple(shape for shape in shapes if isinstance(shape, Bend)),
        tuple(shape for shape in shapes if isinstance(shape, Product)),
    ), covered
