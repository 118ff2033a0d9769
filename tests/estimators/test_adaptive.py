"""What the default fit selects, how it tunes, and what it warns of."""

import numpy as np
import pandas as pd
import pytest
from helpers import CAUSES, build, simulated

import iqreg
from iqreg.datasets import make_model1, make_model3, make_random_scm


@pytest.mark.parametrize("case, tau", [("i", 0.5), ("i", 0.9), ("ii", 0.5)])
def test_model1_is_mostly_recovered(case, tau):
    sims = [make_model1(500, case=case, random_state=seed) for seed in range(10)]
    assert sum(simulated(sim).fit(tau).selected == sim.causes for sim in sims) >= 8


def test_chosen_gamma_reproduces_the_fit(table):
    res = build(table).fit()
    assert res.selected == CAUSES
    assert res.tuning.query("chosen")["gamma"].tolist() == [res.gamma]
    np.testing.assert_allclose(build(table).fit(gamma=res.gamma).params, res.params, atol=1e-8)


def test_child_with_a_coincidentally_equal_slope_is_not_confirmed():
    """A child c * e + u has slope c / (c^2 + var u) on the noise e: here 0.2 in both."""
    env, outcomes = np.repeat([0, 1], 500), []
    for seed in range(10):
        x, noise, u = np.random.default_rng(seed).normal(size=(3, 1000))
        link = np.where(env, 0.02, 1.6)
        child = link * noise + np.sqrt(5 * link - link**2) * u
        model = build({"y": x + noise, "x": x, "child": child, "env": env}, "y ~ .", "env")
        outcomes.append((model.fit(gamma=16).selected, "child" in model.fit().causes))
    assert outcomes.count((["x", "child"], False)) >= 8 and not any(c for _, c in outcomes)


def test_level_shift_warns_and_suggests_intercepts(model1):
    data = model1.data.assign(y=model1.data["y"] + 5 * model1.data["env"])
    with pytest.warns(iqreg.NoInvariantSetWarning, match="env_intercepts=True"):
        res = build(data, "y ~ .", "env").fit()
    assert "No set of terms passed" in str(res.summary(details=True)) and {"x1", "x2"} <= set(
        res.selected
    )
    res = build(data, "y ~ .", "env", env_intercepts=True).fit()
    assert res.selected == model1.causes
    np.testing.assert_allclose(res.env_intercepts, [5, 10], atol=0.25)
    assert res.params["Intercept"] == pytest.approx(res.env_intercepts.mean())
    assert res.invariance_test().df == 3


@pytest.mark.parametrize("levels", [False, True])
def test_changing_slopes_do_not_end_in_an_empty_fit(table, levels):
    table["y"] = (
        table["noise"] * table["site"].map({"a": 1, "b": 2, "c": 3})
        + table["x"] / 3
        + 4 * (table["site"] == "b")
    )
    with pytest.warns(iqreg.NoInvariantSetWarning):
        assert build(table, "y ~ noise + z", env_intercepts=levels).fit().selected == ["noise"]


def test_a_fit_that_leaves_nothing_to_test_is_not_called_invariant(table):
    with pytest.warns(iqreg.NoInvariantSetWarning, match="nothing to test"):
        res = build(table, "noise ~ x + z", env_intercepts=True).fit()
    assert res.verdict == "none" and np.isnan(res.drift)
    assert res.selected == [] and np.isnan(res.invariance_test().pvalue)
    assert "Not testable" in repr(res.invariance_test()) and "no signal" in str(res.summary())


def test_alike_environments_are_pointed_out(model1):
    data = make_model1(1000).data.query("env == 1").assign(env=np.arange(1000) % 2)
    with pytest.warns(iqreg.SimilarEnvironmentsWarning):
        assert "too alike" in str(build(data, "y ~ .", "env").fit().summary())
    assert "too alike" not in str(simulated(model1).fit().summary())


@pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
def test_tail_cause_appears_only_in_the_tail():
    model = simulated(make_model3(2000))
    assert "x3" in model.fit(0.9).selected and "x3" not in model.fit(0.3).selected


@pytest.mark.parametrize("estimator", ["adaptive", "ks-iqr"])
def test_cv_takes_the_least_held_out_loss(estimator):
    sim = make_random_scm(300, p=6, n_env=4, random_state=2)
    res = simulated(sim).fit(estimator=estimator, gamma="cv")
    tuning = res.tuning
    assert tuning.loc[tuning["held_out_loss"].idxmin(), "gamma"] == res.gamma
    assert set(sim.causes) <= set(res.selected)


def test_cv_with_two_environments_uses_folds_within_them(model1):
    tuning = simulated(model1).fit(gamma="cv").tuning
    assert tuning["held_out_loss"].between(tuning["loss"], 1.1 * tuning["loss"]).all()


REAL = [
    ("bike_daily.csv", "cnt ~ temp + hum + windspeed + workingday", "env", {"temp"}),
    ("cps1988.csv.gz", "np.log(wage) ~ .", "env", {"education", "experience", "parttime"}),
    ("beijing_air.csv.gz", "np.log(PM25) ~ TEMP + DEWP + PRES + WSPM", "env", {"DEWP", "WSPM"}),
    (
        "sachs.csv",
        "np.log(AKT) ~ np.log(ERK) + np.log(PKA) + np.log(PIP2)",
        "condition",
        {"np.log(ERK)"},
    ),
]


@pytest.mark.filterwarnings("ignore::iqreg.NoInvariantSetWarning", "ignore::iqreg.SetAsideWarning")
@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize("file, formula, env, expected", REAL)
def test_real_data_keep_their_known_predictors(shared, file, formula, env, expected, levels):
    res = build(pd.read_csv(shared(file)), formula, env, env_intercepts=levels).fit(progress=False)
    assert expected <= set(res.selected) and res.converged
