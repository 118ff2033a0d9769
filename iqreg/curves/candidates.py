"""Candidate splines and products as blocks of columns, and score tests to screen them."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg._shapes import Bend, Product, natural_spline
from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import order_statistics, weighted_quantile
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.curves.projection import Projection

EDGE = 0.025  # the boundary knots are the quantiles at EDGE and 1 - EDGE
_MAX_PRODUCT_COLUMNS = 12


class Block(NamedTuple):
    """Nested bases for one spline or product: that of size i is the first ``widths[i]`` columns."""

    terms: tuple[int, ...]  # one for a spline, and two for a product
    z: Floats  # (columns, rows): orthonormal, and orthogonal to the linear terms
    widths: Ints  # widths[0] is 0: the block is left out
    bases: list[Floats] | list[Ints]  # from size 1: the knots, or the pairs of columns

    def shape(self, size: int, sample: Sample, terms: Terms) -> Bend | Product:
        basis = self.bases[size - 1]
        if len(self.terms) == 2:
            pairs = np.asarray(basis, np.int64)
            return Product.of((self.terms[0], self.terms[1]), pairs, sample.x, sample.mass)
        (j,) = terms.columns[self.terms[0]]
        return Bend.of(self.terms[0], j, np.asarray(basis, float), sample.x[j], sample.mass)


def _orthonormalise(projection: Projection, raw: Floats, x: list[Floats]) -> tuple[Floats, Floats]:
    """Gram-Schmidt after the projection and x; and each column's 1 - R^2 on all before it."""
    raw = (raw - (raw @ projection.sample.mass)[:, None]) * projection.sqrt_w
    z = projection.residual(raw)
    for column in x:
        z = projection.partial_out(z, column)
    root = inverse_roots((z @ z.T)[None])[0]
    vif = root.diagonal() ** 2 * np.einsum("ai,ai->a", raw, raw)
    return root @ z, np.divide(1, vif, out=np.zeros(len(z)), where=vif > 0)


def _knots(x: Floats, mass: Floats, steps: int) -> list[Floats]:
    """Nested knot sequences at 3, 5, ..., 2 ** steps + 1 weighted quantiles."""
    levels, n_values = np.linspace(EDGE, 1 - EDGE, 2**steps + 1), len(np.unique(x))
    finest = weighted_quantile(x, mass, levels, "averaged_inverted_cdf")
    nested = [np.unique(finest[:: 2 ** (steps - step)]) for step in range(1, steps + 1)]
    return list({len(knots): knots for knots in nested if 2 < len(knots) <= n_values}.values())


def hierarchical_basis(nested: list[Floats]) -> Floats:
    """Values at the finest knots of splines whose first ones span each coarser knot sequence."""
    heights = []
    for coarser, knots in zip([nested[0][[0, -1]], *nested], nested, strict=False):
        new = np.eye(len(knots))[:, ~np.isin(knots, coarser)]
        heights.append(natural_spline(knots, new, nested[-1]))
    return np.vstack(heights).T


def spline_block(
    projection: Projection, term: int, j: int, max_size: int, linear: list[Floats]
) -> Block | None:
    """None if column j takes too few values within the environments for a spline."""
    x = projection.sample.x[j]
    if not (nested := _knots(x, projection.sample.mass, max_size)):
        return None
    raw = natural_spline(nested[-1], hierarchical_basis(nested), x)
    z, unexplained = _orthonormalise(projection, raw, linear)
    widths = np.array([len(knots) - 2 for knots in nested])
    if not (usable := int(np.sum(np.minimum.accumulate(unexplained)[widths - 1] > 1e-6))):
        return None
    return Block((term,), z[: widths[usable - 1]], np.r_[0, widths[:usable]], nested[:usable])


def product_block(
    projection: Projection, terms: Terms, pair: tuple[int, int], linear: list[Floats]
) -> Block | None:
    pairs = np.array(list(product(*(terms.columns[term] for term in pair))))
    if len(pairs) > _MAX_PRODUCT_COLUMNS:
        return None
    sample = projection.sample
    raw = Product.of(pair, pairs, sample.x, sample.mass).values(sample.x)
    z, unexplained = _orthonormalise(projection, raw, linear)
    if not (independent := unexplained > 1e-6).any():
        return None
    return Block(pair, z[independent], np.array([0, independent.sum()]), [pairs[independent]])


def quantile_bins(x: Floats, depth: int) -> Ints:
    """Each row's index among 2 ** depth bins of equal count."""
    return np.searchsorted(order_statistics(x, (np.arange(1, 2**depth) * len(x)) >> depth), x)


def lack_of_fit_pvalue(bins: Ints, depth: int, scores: Floats) -> float:
    """The least p-value of score tests for a step function on 4, 8, ..., 2 ** depth bins."""
    sums, squares = (np.bincount(bins, values, 2**depth) for values in (scores, scores**2))
    pvalue = 1.0
    for n_bins in 2 ** np.arange(2, depth + 1):
        totals, variances = (values.reshape(n_bins, -1).sum(axis=1) for values in (sums, squares))
        df = max(np.count_nonzero(variances) - 2, 1)
        pvalue = min(pvalue, chdtrc(df, np.sum(totals**2 / (variances + 1e-300))))
    return float(pvalue)


def product_pvalues(
    sample: Sample, terms: Terms, scores: Floats, alpha: float
) -> dict[tuple[int, int], float]:
    """By pair of terms, the least score-test p-value of a product, if under ``alpha``."""
    members = sorted(terms.may_multiply)
    columns = [j for term in members for j in terms.columns[term]]
    term_of = np.repeat(members, [len(terms.columns[term]) for term in members])
    x = sample.x[columns]
    x = x - sample.per_row(sample.env_means(x).T).T
    sums = (x * scores) @ x.T
    x *= x
    variances = (x * sample.mass**2) @ x.T * (scores @ scores) / (sample.mass @ sample.mass)
    pvalues = chdtrc(1, sums**2 / (variances + 1e-300))
    by_pair: dict[tuple[int, int], float] = {}
    for i, j in np.argwhere((pvalues < alpha) & (term_of[:, None] < term_of)):
        if frozenset(pair := (int(term_of[i]), int(term_of[j]))) not in terms.requires:
            by_pair[pair] = min(by_pair.get(pair, 1.0), pvalues[i, j])
    return by_pair
