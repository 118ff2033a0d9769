"""The bends and products on offer, as blocks of columns."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg._shapes import Bend, Product, natural_spline
from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import order_statistics
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.curves.space import Space

EDGE = 0.025  # the share of the rows beyond each outer knot, where a curve is a line
HINT = 0.03  # the rough p-value under which a shape is worth a proper look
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
    levels = EDGE + (1 - 2 * EDGE) * levels
    ends = np.searchsorted(cumulative, [levels - 1e-9, levels + 1e-9])
    finest = values[np.minimum(ends, len(values) - 1)].mean(axis=0)
    found = [np.unique(finest[:: 2 ** (steps - step)]) for step in range(1, steps + 1)]
    return list({len(knots): knots for knots in found if 2 < len(knots) <= len(values)}.values())


def nested_heights(ladder: list[Floats]) -> Floats:
    """Splines at the finest knots, such that the first ones span those of any coarser step."""
    heights = []
    for before, knots in zip([ladder[0][[0, -1]], *ladder], ladder, strict=False):
        new = np.eye(len(knots))[:, ~np.isin(knots, before)]
        heights.append(natural_spline(knots, new, ladder[-1]))
    return np.vstack(heights).T


def bend_block(space: Space, term: int, j: int, steps: int, lines: list[Floats]) -> Block | None:
    """None if the column takes too few values within the environments to bend."""
    x = space.sample.x[j]
    if not (ladder := _knots(x, space.sample.mass, steps)):
        return None
    z, shares = _beyond(space, natural_spline(ladder[-1], nested_heights(ladder), x), lines)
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


def bins_of(x: Floats, steps: int) -> Ints:
    """Each row's place among 2 ** steps quantile bins."""
    return np.searchsorted(order_statistics(x, (np.arange(1, 2**steps) * len(x)) >> steps), x)


def bend_hint(bins: Ints, steps: int, moves: Floats) -> float:
    """The least p-value of the rows' ``moves`` adding up to 0 in every bin, fine or coarse."""
    sums, squares = (np.bincount(bins, values, 2**steps) for values in (moves, moves**2))
    least = 1.0
    for size in 2 ** np.arange(2, steps + 1):
        top, bottom = (values.reshape(size, -1).sum(axis=1) for values in (sums, squares))
        df = max(np.count_nonzero(bottom) - 2, 1)
        least = min(least, chdtrc(df, np.sum(top**2 / (bottom + 1e-300))))
    return float(least)


def product_hints(sample: Sample, terms: Terms, moves: Floats) -> dict[tuple[int, int], float]:
    """Rough p-values of the products of two terms, where they are under `HINT`."""
    members = sorted(terms.may_multiply)
    columns = [j for term in members for j in terms.columns[term]]
    owner = np.repeat(members, [len(terms.columns[term]) for term in members])
    x = sample.x[columns]
    x = x - sample.per_row(sample.env_means(x).T).T
    sums = (x * moves) @ x.T
    x *= x
    variances = (x * sample.mass**2) @ x.T * (moves @ moves) / (sample.mass @ sample.mass)
    pvalues, found = chdtrc(1, sums**2 / (variances + 1e-300)), dict[tuple[int, int], float]()
    for i, j in np.argwhere((pvalues < HINT) & (owner[:, None] < owner)):
        if frozenset(pair := (int(owner[i]), int(owner[j]))) not in terms.requires:
            found[pair] = min(found.get(pair, 1.0), pvalues[i, j])
    return found
