"""Order statistics, against a full sort."""

import numpy as np
import pytest

from iqreg.core.quantiles import median, order_statistics, pooled_quantiles, weighted_quantile

SHAPES = {
    "normal": lambda x: x,
    "sorted": np.sort,
    "reversed": lambda x: np.sort(x)[:, ::-1],
    "ties": np.round,
    "constant": np.zeros_like,
    "infinite": lambda x: np.where(np.abs(x) > 0.5, np.sign(x) * np.inf, x),
    "missing": lambda x: np.where(x > -0.5, np.nan, x),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 2, 3, 10, 1001])
def test_ranks_are_those_of_a_sort(shape, n):
    rng = np.random.default_rng(n)
    values = SHAPES[shape](rng.normal(size=(4, n)))
    before, expected = values.copy(), np.sort(values)
    for ranks in (0, n - 1, rng.integers(n, size=(2, 5)), np.arange(n)):
        np.testing.assert_array_equal(order_statistics(values, ranks), expected[:, ranks])
        np.testing.assert_array_equal(order_statistics(values[0], ranks), expected[0, ranks])
    np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("n", [1, 6, 7])
def test_the_median_is_numpys(n):
    values = np.random.default_rng(n).normal(size=(n, 20)).T
    np.testing.assert_array_equal(median(values), np.median(values, axis=1))


@pytest.mark.parametrize("rank", [-1, 3])
def test_a_rank_out_of_range_is_refused(rank):
    with pytest.raises(IndexError, match="3 values"):
        order_statistics(np.zeros(3), [0, rank])


@pytest.mark.parametrize("method", ["inverted_cdf", "averaged_inverted_cdf"])
def test_whole_weights_count_as_copies(method):
    rng, levels = np.random.default_rng(0), np.arange(1, 16) / 16
    values, weights = rng.integers(0, 9, 16).astype(float), rng.permutation([1.0, 3.0] * 8)
    expected = np.quantile(np.repeat(values, weights.astype(int)), levels, method=method)
    np.testing.assert_array_equal(weighted_quantile(values, weights, levels, method), expected)


def test_equal_weights_give_hazens_quantiles():
    values, levels = np.random.default_rng(0).normal(size=31), [0.001, 0.2, 0.5, 0.97]
    expected = np.quantile(values, levels, method="hazen")
    for weights in (None, np.full(31, 2.0)):
        np.testing.assert_allclose(pooled_quantiles(values, weights, levels), expected)
