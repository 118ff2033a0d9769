"""The bends and products on offer, as blocks of columns."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from iqreg._shapes import Bend, Product, natural_spline
from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.curves.space import Space

_EDGE = 0.025  # the share of the rows beyond each outer knot, where a curve is a line
_WIDEST_PRODUCT = 12  # columns


class Block(NamedTuple):
    """Its first ``widths[i]`` columns span the shape at step i of its flexibility."""

    terms: tuple[int, ...]  # one for a bend, and two for a product
    z: Floats  # orthonormal residuals in the space
    widths: Ints  # from 0
    choices: list[Floats] | list[Ints]  # each step's knots, or the pairs of columns

    def shape(self, step: int, sample: Sample, terms: Terms) -> Bend | Product:
        choice = self.choices[step - 1]
        if len(self.terms) == 2:
            pairs = np.asarray(choice, np.int64)
            return Product.of((self.terms[0], self.terms[1]), pairs, sample.x, sample.mass)
        (j,) = terms.columns[self.terms[0]]
        return Bend.of(self.terms[0], j, np.asarray(choice, float), sample.x[j], sample.mass)


def _beyond(space: Space, raw: Floats, lines: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The columns made orthonormal in turn, and the share of each that is new."""
    raw = (raw - (raw @ space.sample.mass)[:, None]) * space.root
    sizes, z = np.einsum("ai,ai->a", raw, raw), space.residual(raw)
    for line in lines:
        z = space.less_each(z, line)
    root = inverse_roots((z @ z.T)[None])[0]
    pivots = root.diagonal() ** 2 * sizes
    return root @ z, np.divide(1, pivots, out=np.zeros(len(z)), where=pivots > 0)


def _knots(x: Floats, mass: Floats, steps: int) -> list[Floats]:
    """Nested knots at quantiles: each step halves the gaps."""
    values, codes = np.unique(x, return_inverse=True)
    cumulative, levels = np.cumsum(np.bincount(codes, mass)), np.linspace(0, 1, 2**steps + 1)
    levels = _EDGE + (1 - 2 * _EDGE) * levels
    ends = np.searchsorted(cumulative, [levels - 1e-9, levels + 1e-9])
    finest = values[np.minimum(ends, len(values) - 1)].mean(axis=0)
    found = [np.unique(finest[:: 2 ** (steps - step)]) for step in range(1, steps + 1)]
    return list({len(knots): knots for knots in found if 2 < len(knots) <= len(values)}.values())


def bend_block(space: Space, term: int, j: int, steps: int, lines: list[Floats]) -> Block | None:
    """None if the column takes too few values within the environments to bend."""
    x = space.sample.x[j]
    if not (ladder := _knots(x, space.sample.mass, steps)):
        return None
    heights, finest = [], ladder[-1]
    for before, knots in zip([ladder[0][[0, -1]], *ladder], ladder, strict=False):
        new = np.eye(len(knots))[:, ~np.isin(knots, before)]
        heights.append(natural_spline(knots, new, finest))
    z, shares = _beyond(space, natural_spline(finest, np.vstack(heights).T, x), lines)
    widths = np.array([len(knots) - 2 for knots in ladder])
    if not (usable := int(np.sum(np.minimum.accumulate(shares)[widths - 1] > 1e-6))):
        return None
    return Block((term,), z[: widths[usable - 1]], np.r_[0, widths[:usable]], ladder[:usable])


def product_block(
    space: Space, terms: Terms, pair: tuple[int, int], lines: list[Floats]
) -> Block | None:
    pairs = np.array(list(product(*(terms.columns[term] for term in pair))))
    if len(pairs) > _WIDEST_PRODUCT:
        return None
    sample = space.sample
    z, shares = _beyond(
        space, Product.of(pair, pairs, sample.x, sample.mass).values(sample.x), lines
    )
    if not (new := shares > 1e-6).any():
        return None
    return Block(pair, z[new], np.array([0, new.sum()]), [pairs[new]])


def likely_pairs(sample: Sample, terms: Terms, scores: Floats, most: int) -> list[tuple[int, int]]:
    """The pairs of terms whose product goes best with the scores, by a rough statistic."""
    members = sorted(terms.may_multiply)
    columns = [j for term in members for j in terms.columns[term]]
    owner = np.repeat(np.arange(len(members)), [len(terms.columns[term]) for term in members])
    x = sample.x[columns]
    x = x - sample.per_row(np.add.reduceat(x * sample.weights, sample.starts[:-1], axis=1).T).T
    sums = (x * (sample.mass * scores)) @ x.T
    x *= x
    squares = sums**2 / ((x * sample.mass) @ x.T + 1e-300)
    by_term = np.zeros((len(members), len(members)))
    np.maximum.at(by_term, (owner[:, None], owner), squares)
    first, second = np.triu_indices(len(members), 1)
    best = np.argsort(-by_term[first, second], kind="stable")[: most + len(terms.columns)]
    pairs = [(members[first[i]], members[second[i]]) for i in best.tolist()]
    return [pair for pair in pairs if frozenset(pair) not in terms.requires][:most]
