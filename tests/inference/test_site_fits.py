"""A site's fit on a band of its rows, against SciPy's linear programme."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from iqreg.core.regressors import DenseRegressors
from iqreg.core.response import Response
from iqreg.inference.site_fits import fit_site

NOISE = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "growing": lambda rng, x: np.exp(x) * rng.normal(size=len(x)),
    "Cauchy": lambda rng, x: rng.standard_cauchy(len(x)),
}


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize("tau", [0.5, 0.95])
@pytest.mark.parametrize("good_start", [True, False])
def test_the_fit_is_exact_from_any_start(noise, tau, good_start):
    rng, n = np.random.default_rng(0), 1500
    x, w = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.dirichlet(np.full(n, 5.0))
    z = np.linalg.solve(np.linalg.cholesky(x.T * w @ x), x.T)
    y = x @ [1, 2, -1] + NOISE[noise](rng, x[:, 1])
    if good_start:
        slopes, _, scores = fit_site(DenseRegressors(z, w), Response(y), y, tau, None)
    else:
        (slopes, _, scores, converged), _ = Response(y).solve(
            DenseRegressors(z, w), y, tau, "both", None
        )
        assert converged
    rows = sparse.hstack([z.T, sparse.eye(n), -sparse.eye(n)])
    cost, bounds = np.r_[0, 0, 0, tau * w, (1 - tau) * w], [(None, None)] * 3 + [(0, None)] * 2 * n
    best = linprog(n * cost, A_eq=rows, b_eq=y, bounds=bounds)
    np.testing.assert_allclose(slopes, best.x[:3], atol=1e-6)
    np.testing.assert_allclose(scores, best.eqlin.marginals / (n * w), atol=1e-4)
