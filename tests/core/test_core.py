"""Kernels against quadrature, and derivatives against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from iqreg._parallel import thread_count, thread_limit
from iqreg.core import newton
from iqreg.core.annealing import Gated, gated_gradient
from iqreg.core.data import Spec
from iqreg.core.kernels import KERNELS, WIDTHS, smoothed_loss
from iqreg.core.objective import evaluate, exact_hessian, prepare
from iqreg.core.response import Response
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import standardised, unscaled

LAWS = {
    "gaussian": stats.norm(),
    "logistic": stats.logistic(),
    "uniform": stats.uniform(-1, 2),
    "epanechnikov": stats.beta(2, 2, loc=-1, scale=2),
    "laplacian": stats.laplace(),
}
taus = st.floats(0.02, 0.98)
seeds = st.integers(0, 10_000)


def random_sample(rng, n=(40, 25, 35), p=4, levels=False, extra=False):
    x = np.vstack([np.ones(sum(n)), rng.standard_t(3, (p - 1, sum(n)))])
    weights = np.concatenate([rng.dirichlet(np.full(size, 5)) for size in n])
    y, starts = x[1] + rng.normal(size=sum(n)), np.cumsum([0, *n])
    omega = rng.dirichlet(np.full(len(n), 5))
    return Sample(
        x, Response(y), weights, starts, omega, 0, levels, None, np.tanh(x) if extra else None
    )


@pytest.mark.parametrize("name", KERNELS)
@given(r=st.floats(-12, 12), tau=taus, h=st.floats(0.1, 3))
def test_loss_matches_quadrature(name, r, tau, h):
    law = LAWS[name]
    reach = min(law.support()[1], 40)
    edges = np.unique(np.clip([-reach, -r / h, 0, reach], -reach, reach))
    nodes = [
        integrate.fixed_quad(
            lambda v: (r + h * v) * (tau - (r + h * v < 0)) * law.pdf(v), a, b, n=150
        )[0]
        for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    loss, score, density, _ = smoothed_loss(np.array([r]), tau, h, KERNELS.index(name))[:, 0]
    assert loss == pytest.approx(sum(nodes), abs=1e-10)
    assert score == pytest.approx(law.cdf(-r / h) - tau, abs=1e-11)
    if abs(abs(r / h) - 1) > 1e-9:
        assert density == pytest.approx(law.pdf(r / h) / h, abs=1e-10)
    assert WIDTHS[KERNELS.index(name)] == pytest.approx(law.std())


@pytest.mark.parametrize("name", KERNELS)
@given(
    seed=seeds, tau=taus, whiten=st.booleans(), levels=st.booleans(), h=st.sampled_from([0.2, 1])
)
def test_derivatives_match_finite_differences(name, seed, tau, whiten, levels, h):
    rng = np.random.default_rng(seed)
    sample = random_sample(rng, levels=levels, extra=not whiten)
    scaled = standardised(sample, (1, 2, 3)) if whiten else unscaled(sample)
    spec, columns = Spec(tau, float(h), KERNELS.index(name), 0.7, 5.0, whiten), np.array([0, 1, 3])
    work = prepare(scaled.data, spec, columns, scaled.instruments_of(columns[:2]))
    theta = rng.normal(0, 0.5, len(work.gradient))

    def value_and_gradient(point):
        return np.append(evaluate(scaled.data, spec, work, point), work.gradient)

    steps = 1e-7 * np.eye(len(theta))
    numeric = (
        np.array([value_and_gradient(theta + d) - value_and_gradient(theta - d) for d in steps])
        / 2e-7
    )
    np.testing.assert_allclose(value_and_gradient(theta)[1:], numeric[:, 0], rtol=1e-5, atol=1e-6)
    hessian = exact_hessian(scaled.data, spec, work, theta)
    n, k = hessian.shape
    arrow = np.triu(numeric[:, 1:])[:, n - k :]  # the levels' block is diagonal, and goes first
    arrow[: n - k + 1, 0] = numeric[:, 1:].diagonal()[: n - k + 1]
    np.testing.assert_allclose(hessian, arrow, rtol=1e-4, atol=1e-5)


def relaxed_objective(sample, spec, beta, a):
    total = 0.0
    for e in range(sample.n_env):
        x, w = sample.x[:, sample.rows(e)], sample.weights[sample.rows(e)]
        loss, score = smoothed_loss(sample.y[sample.rows(e)] - (beta * a) @ x, spec.tau, spec.h)[:2]
        g, sigma = x @ (w * score), (x * w) @ x.T if spec.whiten else np.eye(len(x))
        penalty = g @ np.linalg.solve(sigma + np.diag(sigma.diagonal() * (1 - a) / a), g)
        total += sample.env_weights[e] * (spec.loss_weight * w @ loss + spec.gamma * penalty)
    return total


@given(seed=seeds, tau=taus, whiten=st.booleans())
def test_gated_gradient_matches_finite_differences(seed, tau, whiten):
    rng = np.random.default_rng(seed)
    sample, spec = random_sample(rng), Spec(tau, 0.5, 0, 0.7, 5.0, whiten)
    point = np.concatenate([rng.normal(0, 0.5, 4), np.zeros(3), rng.uniform(0.1, 0.9, 3)])
    gated = Gated(sample.x, np.array([-1, 0, 1, 2]), np.ones(4), -1, np.full(3, 0.01))
    out = np.empty(10)
    gated_gradient(
        unscaled(sample).data, spec, gated, point[:7], point[7:], np.zeros((3, 2)), 100, out
    )

    def objective(v):
        return relaxed_objective(sample, spec, v[:4], np.append(1, v[7:])) + 0.01 * v[7:].sum()

    np.testing.assert_allclose(out, optimize.approx_fprime(point, objective), rtol=1e-4, atol=1e-5)


def test_threaded_newton_equals_compiled_newton_for_any_thread_count():
    scaled = standardised(random_sample(np.random.default_rng(0), n=(70_000, 50_000)))
    spec, columns = Spec(0.3, 0.05, 0, 1.0, 10.0, True), np.arange(4)
    arguments = (scaled.data, spec, columns, columns, scaled.zeros(), -np.inf, np.inf, 1e-12)
    answers = []
    for threads in (1, 3):
        with thread_limit(threads):
            answers.append(newton._newton(*arguments)[1])
    np.testing.assert_array_equal(*answers)
    np.testing.assert_allclose(answers[0], newton._newton_compiled(*arguments)[1], atol=1e-9)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_oversubscribe(backend):
    import joblib

    workers = max(2, joblib.cpu_count())
    counts = joblib.Parallel(workers, backend=backend)(
        joblib.delayed(thread_count)() for _ in range(2)
    )
    assert counts == [1, 1]


def test_passes_over_long_environments_miss_no_row():
    rng, starts = np.random.default_rng(0), np.array([0, 16_384, 16_385, 50_001])
    x, y, beta = rng.normal(size=(3, 50_001)), rng.normal(size=50_001), np.array([2.0, 0, -1])
    weights = np.repeat(1 / np.diff(starts), np.diff(starts))
    scaled = unscaled(Sample(x, Response(y), weights, starts, np.full(3, 1 / 3), -1, False))
    np.testing.assert_allclose(scaled.residuals(np.r_[beta, 0, 0, 0]), y - beta @ x, atol=1e-12)
    sums = np.add.reduceat(x * y, starts[:-1], axis=1).T
    np.testing.assert_allclose(first_moments(scaled.data, np.arange(3), y), sums)
