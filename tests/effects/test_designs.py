"""Mass points, tiny blocks, few treated sites, doses and subgroups."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import build
from matplotlib import pyplot as plt

import iqreg
from iqreg.inference.meta_regression import MetaRegression


def trial(sites=12, rows=120):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(sites), rows)
    columns = {"site": site, "x": np.arange(len(site)) % 2, "u": rng.normal(size=len(site))}
    data = pd.DataFrame(columns).assign(v=rng.random(len(site)), urban=site % 4 == 0)
    return data.eval("y = x * (1 + 2 * urban) + u").assign(level=rng.normal(size=sites)[site])


@pytest.mark.parametrize("positive", ["np.exp(y)", "np.ceil(2 * np.exp(u))"])
def test_a_mass_point_in_both_arms(positive):
    model = build(trial(), f"I({positive} * (v > 0.65)) ~ x + level")
    with pytest.warns(iqreg.InferenceWarning, match=r"0\.25, 0\.5 .* both arms.*above="):
        found = model.effect("x", [0.25, 0.5, 0.9])
    assert not found.table[["effect", "lower", "upper", "between_sd"]][:2].any(axis=None)
    assert found.table["std_err"].iloc[2] > 0 and "above=" in found.summary().lead
    assert [len(found.plot(tau=tau).axes) for tau in (0.5, 0.9)] == [1, 2]
    plt.close("all")


def test_sites_off_the_mass_point_keep_their_effect():
    data = trial().assign(y=lambda d: (d["y"] + 9) * ((d["v"] > 0.8) | d["urban"]))
    with pytest.warns(iqreg.InferenceWarning, match="in some arms or sites"):
        found = build(data, "y ~ x").effect("x", 0.5)
    assert found.table["effect"].item() == pytest.approx(3 / 4, abs=0.1)


def test_follow_ups_warn_on_a_mass_point():
    data = trial().eval("y = exp(u) * (v > 0.65)")
    with pytest.warns(iqreg.IQRegWarning, match="mass point|floor"):
        fit = build(data, "y ~ x").fit(gamma=0)
    for call in (fit.heterogeneity, fit.margins, lambda: fit.adapt(data[:50])):
        with pytest.warns(iqreg.InferenceWarning, match="do not hold"):
            call()


@pytest.mark.filterwarnings("ignore::iqreg.DataWarning")
@pytest.mark.parametrize("rows, given", [(2, [0.5]), (4, [0.5]), (8, [0.25, 0.5])])
def test_small_blocks_give_the_quantiles_that_they_can(rows, given):
    model = build(trial(1200 // rows, rows)[1:], "I(y + level) ~ x")
    with pytest.warns(iqreg.InferenceWarning, match="tau = 0.1.* has no estimate"):
        found = model.effect("x", [0.1, 0.25, 0.5], by="urban")
    assert list(found.table["effect"].dropna().index.unique(0)) == given
    np.testing.assert_allclose(found.by.loc[0.5, "effect"], [1, 3], atol=0.3)
    with pytest.warns(iqreg.InferenceWarning):
        assert "no effect at the quantiles asked" in model.effect("x", 0.05).summary().lead


def test_degrees_of_freedom_are_those_of_club_sandwich():
    """coef_test(lm(y ~ t + z), vcov="CR2") of R's clubSandwich."""
    i = np.arange(1, 13)
    fit = MetaRegression(np.c_[i * 0 + 1, i <= 3, np.cos(2 * i)], np.ones(12), i - 1)
    found = [fit.estimate(row, np.sin(i), np.zeros(12), 1.0)[1:] for row in np.eye(3)]
    expected = [[0.251067034, 7.41678529], [0.362466745, 3.35406518], [0.337485613, 5.97317588]]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_no_effect_is_rejected_whenever_bonferroni_would():
    found = build(trial(sites=6), "I(u + 0.4 * x) ~ x").effect("x")
    pvalues = np.sort(found.table["pvalue"])
    assert found.tests["no effect"].item() <= min(5 * pvalues / np.arange(1, 6)) + 1e-12


@pytest.mark.parametrize("response", ["I({} + u)", "I({} + u > 1)"])
def test_a_dose_that_bends_is_reported(response):
    with pytest.warns(iqreg.InferenceWarning, match="v clearly bends"):
        build(trial(), response.format("4 * abs(v - 0.5)") + " ~ v").effect("v")
    assert "bends" not in str(build(trial(), response.format("v") + " ~ v").effect("v").summary())


def test_a_subgroup_without_an_estimate_is_named():
    data = trial().assign(kind=lambda d: np.where(d["site"] < 2, "none", d["urban"].astype(str)))
    with pytest.warns(iqreg.InferenceWarning, match="'none' has no estimate"):
        found = build(data.eval("x = x * (site >= 2)"), "y ~ x").effect("x", 0.5, by="kind")
    np.testing.assert_allclose(found.by["effect"], [1, 3, np.nan], atol=0.35)


def test_by_takes_what_env_takes_and_copies_it():
    data = trial().sample(frac=1, random_state=0).assign(again=lambda d: d["urban"])
    data.iloc[::7, data.columns.get_loc("y")] = np.nan
    model, column = build(data, "y ~ x"), data["urban"].copy()
    data.loc[:, "urban"] = ~column
    arrays = iqreg.InvariantQuantReg(data["y"], data[["x"]].assign(one=1), data["site"])
    forms = ["urban", ["urban", "again"], column, column.to_numpy(), list(column)]
    tables = [model.effect("x", 0.5, by=by).by for by in forms]
    tables += [arrays.effect("x", 0.5, by=column).by]
    for table in tables:
        np.testing.assert_allclose(table["effect"], [1, 3], atol=0.35)
    for call, message in (
        (lambda: model.effect("x", 0.5, by=data["v"]), "varies within"),
        (lambda: model.effect("x", 0.5, by="urbane"), "Did you mean 'urban'"),
        (lambda: pickle.loads(pickle.dumps(model)).effect("x", 0.5, by="urban"), "unpickled"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_every_interval_in_the_lead_has_the_effects_sign():
    lead = build(trial(), "I(-x + u) ~ x").effect("x", 0.5).summary().lead
    ends = np.array(re.findall(r"(-?[\d.]+\d) to (-?[\d.]+\d)", lead), float)
    assert "lowers" in lead and ends.shape == (2, 2) and (ends < 0).all()


def test_a_bar_from_r_is_not_read_silently():
    with pytest.warns(iqreg.DataWarning, match="instruments after a . are not supported"):
        build(trial(), "y ~ x | urban")
    with pytest.raises(ValueError, match="pass that column as env"):
        build(trial(), "y ~ u + (1 + u | site)")
    assert build(trial(), "y ~ I(x | urban)").nobs
