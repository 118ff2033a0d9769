"""Choice of splines and products, given the terms that are included linearly."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from iqreg._shapes import Bend, Product, Shapes
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves import candidates
from iqreg.curves.forward_selection import ForwardSelection, huber_score, m_estimate, quantile_score
from iqreg.curves.projection import Projection, systematic_sample

_AIC_PENALTY = 2.0  # per column, on the chi-squared scale
_ROWS_PER_COLUMN = 10  # on the rarer side of the quantile
_MAX_OMITTED_R2 = 0.03
_BLOCKS_PER_ROUND, _SCREENING_ROUNDS = 24, 3


class Limits(NamedTuple):
    max_rows: int
    max_size: int  # a spline has up to 2 ** max_size - 1 nonlinear columns
    alpha: float  # roughly, the familywise error rate when every term is linear
    min_share: float  # of the residual variance, that a block must explain
    screening_alpha: float  # a block is built only if its score test has a smaller p-value


FOR_FITTING = Limits(10_000, 5, 0.05, 0.002, 0.03)
_FOR_WARNING = Limits(3_000, 2, 1e-4, 0.02, 0.003)


def _residual_columns(projection: Projection, terms: Terms, omitted: TermSet) -> list[Floats]:
    columns = [j for term in sorted(omitted) for j in terms.columns[term]]
    return [projection.residual(projection.sample.x[j] * projection.sqrt_w) for j in columns]


def _testable(projection: Projection, terms: Terms, included: TermSet, scores: Floats) -> TermSet:
    """The included terms, and the omitted ones that explain little of the scores linearly.

    Bounded scores are nonlinear in a strong omitted term even if its effect is linear.
    """
    weighted, testable = scores * projection.sqrt_w, set(included)
    for term in (terms.may_bend | terms.may_multiply) - included:
        r = weighted
        for column in _residual_columns(projection, terms, frozenset([term])):
            r = projection.partial_out(r, column)
        null_r2 = projection.sample.n_env * len(terms.columns[term]) / len(scores)
        if r @ r >= (1 - _MAX_OMITTED_R2 - 2 * null_r2) * (weighted @ weighted):
            testable.add(term)
    return frozenset(testable)


class _BlockScreen:
    """Blocks are costly to build, so each must first pass a marginal score test."""

    def __init__(
        self, projection: Projection, terms: Terms, included: TermSet, testable: TermSet, size: int
    ) -> None:
        self._projection, self._terms, self._included = projection, terms, included
        self._testable, self._max_size, self._depth = testable, size, max(size, 3)
        self._tried: set[tuple[int, ...]] = set()
        self.blocks: list[candidates.Block] = []
        self._bins = {
            t: candidates.quantile_bins(projection.sample.x[terms.columns[t][0]], self._depth)
            for t in sorted(terms.may_bend & testable)
        }

    def add_significant(self, scores: Floats, alpha: float) -> bool:
        """Build the untried blocks with the least p-values; return whether any was added."""
        projection, terms, before = self._projection, self._terms, len(self.blocks)
        scores = projection.residual(scores * projection.sqrt_w) * projection.sqrt_w
        pvalues: dict[tuple[int, ...], float] = {
            (t,): candidates.lack_of_fit_pvalue(bins, self._depth, scores)
            for t, bins in self._bins.items()
        }
        if terms.may_multiply:
            products = candidates.product_pvalues(projection.sample, terms, scores, alpha)
            pvalues.update(products.items())
        passed = {key for key, p in pvalues.items() if p < alpha}
        new = filter(self._testable.issuperset, passed - self._tried)
        for key in sorted(new, key=lambda key: (pvalues[key], key))[:_BLOCKS_PER_ROUND]:
            self._tried.add(key)
            linear = _residual_columns(projection, terms, frozenset(key) - self._included)
            if len(key) == 1:
                j = terms.columns[key[0]][0]
                block = candidates.spline_block(projection, key[0], j, self._max_size, linear)
            else:
                block = candidates.product_block(projection, terms, (key[0], key[1]), linear)
            self.blocks += [block] if block else []
        return len(self.blocks) > before


def _select_blocks(
    sample: Sample, terms: Terms, included: TermSet, taus: Sequence[float], limits: Limits
) -> tuple[list[tuple[candidates.Block, int]], TermSet]:
    """The selected blocks with their sizes, and the terms that were testable.

    Huber regression has more power, so it selects first. Each quantile then revises that choice.
    """
    projection = Projection(sample, terms.support(included)[terms.intercept >= 0 :])
    df = sample.effective_size * projection.residual_df_share
    tail_rows = df * max(min(tau, 1 - tau) for tau in taus)
    max_size = int(np.clip(np.log2(2 * tail_rows / _ROWS_PER_COLUMN + 1), 1, limits.max_size))
    huber, no_columns = huber_score(projection), np.empty((0, len(sample.y)))
    r = projection.residual((sample.y - sample.mean(sample.y)) * projection.sqrt_w)
    r = m_estimate(projection, r / projection.sqrt_w, huber, no_columns)[0]
    testable = _testable(projection, terms, included, huber(r)(r))
    if np.abs(r).max() < 1e-8 * projection.y_spread:
        return [], testable
    screen = _BlockScreen(projection, terms, included, testable, max_size)
    blocks = screen.blocks
    n_tests = len(terms.may_bend) * limits.max_size, len(terms.may_multiply) ** 2 / 2
    bonferroni = 2 * np.log(np.maximum(n_tests, 1) / limits.alpha)  # for splines, for products

    def penalty(block: candidates.Block) -> Floats:
        return _AIC_PENALTY * block.widths + (block.widths > 0) * bonferroni[len(block.terms) - 1]

    @cache
    def selection(n: int) -> ForwardSelection:
        test_only = np.array([not included.issuperset(block.terms) for block in blocks[:n]])
        return ForwardSelection(projection, blocks[:n], test_only, limits.min_share)

    sizes, huber_r = np.zeros(0, np.int64), r
    for _ in range(_SCREENING_ROUNDS):
        if not screen.add_significant(huber(huber_r)(huber_r), limits.screening_alpha):
            break
        sizes = np.pad(sizes, (0, len(blocks) - len(sizes)))
        sizes, huber_r = selection(len(blocks)).select(r, huber, [*map(penalty, blocks)], sizes)
    least = sample.mean(sample.response.widths) / 2
    scores = [quantile_score(projection, tau, min_bandwidth=least) for tau in taus]
    for tau, score in zip(taus, scores, strict=True):
        shifted = huber_r - sample.quantiles(huber_r, [tau])[0]
        quantile_r = m_estimate(projection, shifted, score, no_columns)[0]
        screen.add_significant(score(quantile_r)(quantile_r), limits.screening_alpha)
    if not blocks:
        return [], testable
    sizes = np.pad(sizes, (0, len(blocks) - len(sizes)))
    penalties = [penalty(block) for block in blocks]
    for block, by_size, size in zip(blocks, penalties, sizes, strict=True):
        by_size[size] = min(by_size[size], block.widths[size] + 1)  # Huber's choice costs less
    by_tau = [selection(len(blocks)).select(r, score, penalties, sizes)[0] for score in scores]
    chosen = zip(blocks, np.max(by_tau, axis=0).tolist(), strict=True)
    return sorted(((b, size) for b, size in chosen if size), key=lambda c: c[0].terms), testable


def find_shapes(
    sample: Sample, terms: Terms, included: TermSet, taus: Sequence[float]
) -> tuple[Shapes, TermSet]:
    """The splines and products selected given the ``included`` terms, and the terms tested."""
    if not (terms.may_bend or terms.may_multiply):
        return Shapes(len(terms.columns), len(sample.x)), frozenset()
    subsample = systematic_sample(sample, FOR_FITTING.max_rows)
    chosen, tested = _select_blocks(subsample, terms, included, taus, FOR_FITTING)
    finer = len(sample.y) > 3 * len(subsample.y)  # the full sample supports more knots
    shapes = [b.shape(min(size + finer, len(b.bases)), sample, terms) for b, size in chosen]
    bends = tuple(shape for shape in shapes if isinstance(shape, Bend))
    products = tuple(shape for shape in shapes if isinstance(shape, Product))
    return Shapes(len(terms.columns), len(sample.x), bends, products), tested


def nonlinear_terms(sample: Sample, terms: Terms, selected: TermSet, tau: float) -> TermSet:
    """The terms that fail a strict test of linearity, given the selected ones."""
    if not terms.may_bend:
        return frozenset()
    sample = systematic_sample(sample, _FOR_WARNING.max_rows)
    terms = replace(terms, may_multiply=frozenset())
    chosen, tested = _select_blocks(sample, terms, selected, [tau], _FOR_WARNING)
    if untested := terms.may_bend - tested:  # these are testable once included
        terms = replace(terms, may_bend=untested)
        chosen += _select_blocks(sample, terms, selected | untested, [tau], _FOR_WARNING)[0]
    return frozenset(block.terms[0] for block, _ in chosen)
