"""Order statistics, against a full sort."""

import numpy as np
import pytest

from iqreg.core.quantiles import median, order_statistics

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
