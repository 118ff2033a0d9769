"""Rank and variation within environments."""

import numpy as np
import pytest

from iqreg._columns import independent_columns, pivot_columns, r_factor, varies_within


@pytest.mark.parametrize("n", [40, 100_000])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_the_later_of_dependent_columns_goes(n, unit):
    a, b, c = np.random.default_rng(0).normal(size=(3, n))
    by_block = np.repeat([0.3, 0.7], n // 2)
    x = unit * np.array([a, 0 * a + 0.1, a + 1e-4 * b, b, by_block, c + 1e6, a - c])
    for starts, kept in (([0, n], [0, 2, 4, 5]), ([0, n // 2, n], [0, 2, 5])):
        found = independent_columns(r_factor(x, np.array(starts))[0])
        assert np.flatnonzero(found).tolist() == kept
    assert independent_columns(r_factor(x[:5], None)[0]).tolist() == [1, 1, 1, 0, 1]


def test_full_pivoting_finds_the_rank_that_the_svd_does():
    x = np.linspace(1, 2, 30)
    z = np.array([x**0, x, x**2, 3 - x**2, x**3, x**4])
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    kept = pivot_columns(z, 1e-8)
    assert len(kept) == np.linalg.matrix_rank(z) == np.linalg.matrix_rank(z[kept]) == 5


def test_variation_within_blocks():
    x, starts = (
        np.repeat([[1.0, 2.0]], [9000, 3], axis=1) * np.ones((3, 1)),
        np.array([0, 9000, 9003]),
    )
    x[1, -1], x[2, 5] = 2.5, np.nextafter(1, 2)
    assert varies_within(x, starts).tolist() == [False, True, False]
