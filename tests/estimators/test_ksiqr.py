"""The published estimator, against reference values and a plain transcription."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import build, simulated, standardised_sachs
from scipy import optimize, stats

import iqreg
from iqreg.datasets import make_model2

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.InferenceWarning")


def published_objective(b, data, columns, tau, gamma, h, omega, functions=()):
    total = 0.0
    for (_, part), weight in zip(data.groupby("env"), omega, strict=True):
        x = np.column_stack([np.ones(len(part)), part[columns]])
        r, w = part["y"].to_numpy() - x @ b, part["w"].to_numpy() / part["w"].sum()
        score = stats.norm.cdf(-r / h) - tau
        z = np.hstack([x, *(f(x[:, 1:]) for f in functions)])
        total += weight * (
            w @ (h * stats.norm.pdf(r / h) - r * score) + gamma * np.sum(((w * score) @ z) ** 2)
        )
    return total


def test_authors_model1_fit(shared):
    data = pd.read_csv(shared("model1_n500.csv"))
    res = build(data, "y ~ .", "env").fit(0.5, estimator="ks-iqr")
    assert res.objective == pytest.approx(0.4283074054, abs=1e-7)
    assert res.bandwidth == pytest.approx(0.2449490, abs=1e-7)
    assert res.selected == ["x1", "x2", "x3", "x5", "x12"]
    expected = [-0.024945, 2.980412, 2.014531, -0.442931, -0.013900, -0.072712]
    np.testing.assert_allclose(res.params[res.params != 0], expected, atol=2e-6)


@pytest.mark.parametrize("estimator", ["ks-iqr", "adaptive"])
@pytest.mark.parametrize(
    "tau, expected",
    [
        (0.1, [3.6768595, 0.0978557, 0.0200116]),
        (0.5, [4.4581097, 0.1080458, 0.0211639]),
        (0.9, [5.2165603, 0.1000640, 0.0195529]),
    ],
)
def test_gamma_zero_matches_conquer(shared, estimator, tau, expected):
    model = build(
        pd.read_csv(shared("cps1988.csv.gz")), "np.log(wage) ~ education + experience", "env"
    )
    res = model.fit(tau, estimator=estimator, gamma=0, bandwidth=0.1)
    np.testing.assert_allclose(res.params, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*If that is a floor")
def test_hard_sachs_problems(shared):
    cells = standardised_sachs(shared("sachs.csv"))
    for problem in json.loads(shared("sachs_hard_fits.json").read_text()):
        pair = cells[cells["condition"].isin(problem["conditions"])]
        model = build(pair, f"{problem['response']} ~ .", "condition", env_weights="equal")
        res = model.fit(problem["tau"], estimator="ks-iqr", bandwidth=0.1)
        assert res.objective <= problem["best_known_objective"] + 1e-6, problem


def test_raw_sachs_finishes_and_warns_of_units(shared):
    with pytest.warns(iqreg.UnitsWarning, match="order 1"):
        res = build(pd.read_csv(shared("sachs.csv")), "AKT ~ .", "condition").fit(
            estimator="ks-iqr"
        )
    assert np.isfinite(res.params).all()


def test_rescaled_response_warns_of_units(model1):
    with pytest.warns(iqreg.UnitsWarning, match="residuals"):
        build(model1.data.assign(y=model1.data["y"] * 1000), "y ~ x1 + x2", "env").fit(
            estimator="ks-iqr"
        )


@pytest.mark.parametrize("functions", [(), (np.tanh, np.square)])
def test_objective_is_the_published_one_and_is_minimised(model1, functions):
    data = model1.data.iloc[150:].assign(w=np.random.default_rng(0).uniform(0.5, 2, 850))
    model = build(data, "y ~ x1 + x2 + x3 + x7", "env", weights="w", env_weights={1: 3, 2: 1})
    res = model.fit(0.3, estimator="ks-iqr", gamma=7, moments=functions)
    assert res.bandwidth == pytest.approx(np.sqrt(0.3 * 0.7 * 4 * 7 / (350 / 0.75)))
    arguments = (data, res.selected, 0.3, 7, res.bandwidth, [0.75, 0.25], functions)
    b = res.params[["Intercept", *res.selected]].to_numpy()
    assert published_objective(b, *arguments) == pytest.approx(res.objective, abs=1e-10)
    assert optimize.minimize(published_objective, b, args=arguments).fun > res.objective - 1e-9


def test_integer_weights_equal_repeated_rows(table):
    table["w"] = np.random.default_rng(0).integers(1, 4, len(table))
    options = {"estimator": "ks-iqr", "bandwidth": 0.3}
    weighted = build(table, weights="w").fit(**options)
    repeated = build(table.loc[table.index.repeat(table["w"])]).fit(**options)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "logistic", "uniform", "epanechnikov", "laplacian"])
@pytest.mark.parametrize("estimator", ["ks-iqr", "adaptive"])
def test_every_kernel_finds_the_causes(model1, kernel, estimator):
    res = simulated(model1).fit(estimator=estimator, kernel=kernel)
    assert (
        res.converged
        and set(model1.causes) <= set(res.selected)
        and not {"x7", "x8"} & set(res.selected)
    )
    np.testing.assert_allclose(res.params[model1.causes], model1.params[model1.causes], atol=0.2)


def test_sandwich_matches_the_jackknife():
    """Leaving out one row at a time estimates the same variance with no formula."""
    data, keep = make_model2(150).data, ["x1", "x2"]
    options = {"estimator": "ks-iqr", "gamma": 5, "bandwidth": 1.0}

    def fit(rows):
        return build(rows, "y ~ x1 + x2", "env", keep=keep, env_weights="equal").fit(0.7, **options)

    draws = np.array([fit(data.drop(i)).params for i in data.index])
    jackknife = np.sqrt(sum(149 * part.var(axis=0) for part in (draws[:150], draws[150:])))
    np.testing.assert_allclose(fit(data).bse, jackknife, rtol=0.05)
