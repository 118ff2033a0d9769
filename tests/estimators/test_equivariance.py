"""The default fit and its diagnostics follow any recoding of the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import build
from hypothesis import given, settings
from hypothesis import strategies as st

from iqreg.datasets import make_model1

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
NAMES = ["x1", "x2", "x3", "x4", "x7", "x8"]
cases = st.tuples(
    st.sampled_from(["i", "ii"]),
    st.sampled_from([0.5, 0.8]),
    st.booleans(),
    st.sampled_from(["auto", "auto", "cv"]),
)
scales = st.floats(-8, 9).map(lambda power: 10**power)
shifts = st.sampled_from([0, -3.5, 1e3, 1e6])


@cache
def original(case):
    data = make_model1(250, case=case[0], random_state=3).data
    job = np.random.default_rng(0).choice(["a", "b", "c"], len(data))
    data = data.assign(job=job, y=data["y"] + 2 * (job == "b"))
    return data, fit(data, case)


def fit(data, case, terms=(*NAMES, "job"), tau=None):
    model = build(data, "y ~ " + " + ".join(terms), "env", env_intercepts=case[2])
    return model.fit(tau or case[1], gamma=case[3])


def assert_same_story(res, base, y_scale=1.0, labels=(1, 2)):
    assert sorted(res.selected) == sorted(base.selected) and res.gamma == base.gamma
    assert res.invariance_test().statistic == pytest.approx(
        base.invariance_test().statistic, rel=1e-3, abs=1e-4
    )
    assert res.prsquared == pytest.approx(base.prsquared, abs=1e-6)
    assert res.explain()["reason"].to_dict() == base.explain()["reason"].to_dict()
    np.testing.assert_allclose(res.resid.sort_index() / y_scale, base.resid, atol=1e-4, rtol=1e-6)
    np.testing.assert_allclose(res.tvalues[NAMES].abs(), base.tvalues[NAMES].abs(), rtol=1e-3)
    found = res.diagnostics().loc[list(labels)]
    np.testing.assert_allclose(found["loss"] / abs(y_scale), base.diagnostics()["loss"], rtol=1e-5)
    np.testing.assert_allclose(
        found["contribution"], base.diagnostics()["contribution"], rtol=1e-2, atol=1e-3
    )


@given(
    case=cases,
    scale=st.lists(scales, min_size=7, max_size=7),
    shift=st.lists(shifts, min_size=7, max_size=7),
)
def test_units(case, scale, shift):
    data, base = original(case)
    changed = data.copy()
    changed[[*NAMES, "y"]] = (data[[*NAMES, "y"]] + shift) * scale
    res = fit(changed, case)
    assert_same_story(res, base, scale[-1])
    np.testing.assert_allclose(
        res.params[NAMES] * scale[:-1] / scale[-1], base.params[NAMES], atol=1e-5
    )


def test_timestamp_sized_offsets():
    data, base = original(case := ("i", 0.5, False, "auto"))
    moved = data.assign(x1=data["x1"] + 1.7e9, y=data["y"] + 1e9)
    res = fit(moved, case)
    np.testing.assert_allclose(res.params[NAMES], base.params[NAMES], atol=1e-5)
    np.testing.assert_allclose(
        res.get_prediction(moved).se_mean, base.get_prediction(data).se_mean, rtol=1e-3
    )


@settings(max_examples=15)
@given(
    case=cases,
    seed=st.integers(0, 1000),
    terms=st.permutations([*NAMES, "job"]),
    levels=st.permutations("abc"),
)
def test_order_of_rows_terms_labels_and_levels(case, seed, terms, levels):
    data, base = original(case)
    changed = data.assign(
        env=data["env"].map({1: "z", 2: "a"}), job=pd.Categorical(data["job"], levels)
    )
    assert_same_story(
        fit(changed.sample(frac=1, random_state=seed), case, terms), base, labels="za"
    )


@settings(max_examples=12)
@given(case=cases)
def test_mirror(case):
    data, base = original(case)
    res = fit(data.assign(y=-data["y"]), case, tau=1 - case[1])
    assert_same_story(res, base, -1.0)
    np.testing.assert_allclose(
        res.diagnostics()["share_below"], 1 - base.diagnostics()["share_below"]
    )


@given(case=cases, copies=st.integers(2, 4))
def test_identical_environments_have_statistic_zero(case, copies):
    one = original(case)[0].query("env == 1")
    model = build(
        pd.concat(one.assign(env=e) for e in range(copies)), "y ~ x1 + x2 + x7 + job", "env"
    )
    assert model.test_invariance(["x1", "x7", "job"], case[1]).statistic < 1e-8
    assert model.fit(case[1]).invariance_test().statistic < 1e-8
