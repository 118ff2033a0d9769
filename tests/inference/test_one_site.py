"""A site's fit on a band of its rows, against SciPy's linear programme."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from iqreg.inference.one_site import rough_step, solve_site

NOISE = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "growing": lambda rng, x: np.exp(x) * rng.normal(size=len(x)),
    "Cauchy": lambda rng, x: rng.standard_cauchy(len(x)),
}


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize("tau", [0.5, 0.95])
@pytest.mark.parametrize("start", [rough_step, lambda z, *_: np.zeros(len(z))])
def test_the_fit_is_exact_from_any_start(noise, tau, start):
    rng, n = np.random.default_rng(0), 1500
    x, w = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.dirichlet(np.full(n, 5.0))
    z = np.linalg.solve(np.linalg.cholesky(x.T * w @ x), x.T)
    y = x @ [1, 2, -1] + NOISE[noise](rng, x[:, 1])
    first = start(z, y, w, tau)
    found = solve_site(z, y - first @ z, w, tau, None)
    rows = sparse.hstack([z.T, sparse.eye(n), -sparse.eye(n)])
    cost, bounds = np.r_[0, 0, 0, tau * w, (1 - tau) * w], [(None, None)] * 3 + [(0, None)] * 2 * n
    best = linprog(n * cost, A_eq=rows, b_eq=y, bounds=bounds)
    assert found.converged
    np.testing.assert_allclose(first + found.slopes, best.x[:3], atol=1e-6)
    np.testing.assert_allclose(found.scores, best.eqlin.marginals / (n * w), atol=1e-4)
