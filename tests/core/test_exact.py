"""Reported fits solve the linear programme."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from scipy import optimize, sparse

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
NOISES = {
    "normal": lambda rng, g: rng.normal(size=len(g)),
    "cauchy": lambda rng, g: rng.standard_cauchy(len(g)),
    "skewed": lambda rng, g: rng.lognormal(0, 2.5, len(g)),
    "uneven": lambda rng, g: rng.normal(size=len(g)) * 1000.0**g,
    "zeros": lambda rng, g: rng.poisson(1 + g) * (rng.random(len(g)) < 0.6),
}


def rows(noise, n, n_env):
    rng = np.random.default_rng(3)
    x, g, rare = rng.normal(size=n), rng.integers(2, size=n), np.arange(n) < 4
    y = NOISES[noise](rng, g) + x * (noise != "zeros")
    columns = {"y": y, "x": x, "g": g, "rare": rare * 1, "w": rng.uniform(0.2, 3, n)}
    return pd.DataFrame({**columns, "site": np.arange(n) % n_env})


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    "tau, n_env, levels, weights, formula",
    [
        (0.05, 3, False, None, "y ~ x + g + rare"),
        (0.5, 4, True, "w", "y ~ x + g + rare"),
        (0.9, 200, True, None, "y ~ x + g"),
        (0.7, 2, False, "w", "y ~ 0 + x + g"),
    ],
)
def test_check_loss_is_the_linear_programmes(noise, tau, n_env, levels, weights, formula):
    data = rows(noise, 2000, n_env)
    model = build(data, formula, env_intercepts=levels, weights=weights)
    r, w = model.fit(tau, gamma=0).resid, data["w"] if weights else np.ones(len(data))
    x = np.column_stack([model.exog, pd.get_dummies(data["site"]).iloc[:, 1 : n_env * levels]])
    dual = optimize.linprog(
        -data["y"],
        A_eq=sparse.csr_array(x.T.astype(float)),
        b_eq=np.zeros(x.shape[1]),
        bounds=np.outer(w, [tau - 1, tau]),
    )
    assert np.sum(w * r * (tau - (r < 0))) == pytest.approx(-dual.fun, rel=1e-8)


@pytest.mark.parametrize("levels", [False, True])
def test_ties_break_the_same_way_in_any_order_and_units(levels):
    data = rows("normal", 4000, 200).assign(y=lambda d: d["y"].round(1))
    base = build(data, "y ~ g + rare", env_intercepts=levels).fit(gamma=0)
    changed = data.assign(y=3 + 7 * data["y"], g=1 - data["g"]).sample(frac=1, random_state=0)
    res = build(changed, "y ~ rare + g", env_intercepts=levels).fit(gamma=0)
    np.testing.assert_allclose(res.resid.sort_index() / 7, base.resid, atol=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_tied_fits_and_their_tests_follow_any_order_units_coding_and_sign(seed):
    rng = np.random.default_rng(seed)
    n, tau, unit = rng.choice([400, 6000]), rng.choice([0.1, 0.25, 0.5]), rng.choice([7, -3e-4])
    data = rows("normal", n, 4).assign(k=rng.integers(4, size=n), w=rng.integers(1, 4, n))
    data["y"] = (2 * data["y"] + rng.normal(size=n)).round(rng.choice([0, 1, 8]))
    options = {"env_intercepts": seed % 2 == 1, "weights": "w" if seed % 3 == 0 else None}
    base = build(data, "y ~ g + C(k)", **options).fit(tau, gamma=0)
    changed = data.assign(y=3 + unit * data["y"], g=1 - data["g"], k=3 - data["k"])
    res = build(changed.sample(frac=1, random_state=seed), "y ~ C(k) + g", **options).fit(
        tau if unit > 0 else 1 - tau, gamma=0
    )
    np.testing.assert_allclose(res.resid.sort_index() / unit, base.resid, atol=1e-7)
    assert res.invariance_test().statistic == pytest.approx(
        base.invariance_test().statistic, rel=1e-4
    )


def test_a_tied_median_is_the_analytic_centre():
    y = np.array([-3.0, 0.0, 0.5, 2.0, 4.0, 9.0])
    res = build({"y": y, "site": np.arange(6) % 2}, "y ~ 1").fit(gamma=0)
    centre = optimize.brentq(lambda m: np.sum(1 / (y - m)), 0.5 + 1e-9, 2 - 1e-9)
    assert res.params["Intercept"] == pytest.approx(centre, abs=1e-8)


def test_low_quantile_of_costs_is_not_below_every_cost():
    data = rows("skewed", 2000, 2).assign(y=lambda d: d["y"] - d["x"])
    res = build(data, "y ~ 1").fit(0.05)
    low, high = np.sort(data["y"])[99:101]
    assert low <= res.params["Intercept"] <= high


@pytest.mark.parametrize("seed", range(25))
def test_extreme_rows_do_not_derail_the_solver(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_cauchy((2, 200))
    y = x[0] + rng.normal(size=200)
    data = {
        "y": y,
        "x": x[0],
        "z": x[1],
        "child": y * rng.uniform(0.2, 2, 200),
        "site": np.arange(200) % 2,
    }
    res = build(data, "y ~ x + z + child").fit(0.05, gamma=0)
    dual = optimize.linprog(-y, A_eq=res.model.exog.T, b_eq=np.zeros(4), bounds=(-0.95, 0.05))
    assert res.converged and np.sum(res.resid * (0.05 - (res.resid < 0))) == pytest.approx(
        -dual.fun, rel=1e-7
    )
