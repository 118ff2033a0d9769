import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CAUSES, build, simulated
from scipy import stats

import iqreg
from iqreg.datasets import make_model1, make_random_scm

QUANTREG = {
    0.1: ([3.6919372, 0.0974657, 0.0201027], [0.0484682, 0.0033601, 0.0008337]),
    0.5: ([4.4606187, 0.1080947, 0.0211789], [0.0225707, 0.0014754, 0.0003180]),
    0.9: ([5.1841888, 0.1008961, 0.0199410], [0.0248271, 0.0016645, 0.0003738]),
}


@pytest.mark.filterwarnings("ignore::iqreg.NoInvariantSetWarning")
@pytest.mark.parametrize("tau", QUANTREG)
def test_cps_matches_quantreg(shared, tau):
    data, terms = pd.read_csv(shared("cps1988.csv.gz")), ["education", "experience"]
    res = build(data, "np.log(wage) ~ education + experience", "env", keep=terms).fit(
        tau, cov_type="nid"
    )
    params, errors = np.array(QUANTREG[tau])
    np.testing.assert_allclose(res.params, params, atol=1e-6)
    np.testing.assert_allclose(res.bse, errors, rtol=0.01)


@pytest.mark.parametrize("tau", [0.25, 0.5])
@pytest.mark.parametrize("cov_type", ["local", "nid", "kernel"])
def test_pooled_fit_matches_statsmodels(table, tau, cov_type):
    formula = "y ~ x * job + np.log(z)"
    res = build(table, formula).fit(tau, gamma=0, cov_type=cov_type)
    peer = smf.quantreg(formula, table).fit(tau)
    assert list(res.params.index) == list(peer.params.index)
    assert (np.abs(res.params - peer.params) < 0.5 * peer.bse).all()
    np.testing.assert_allclose(res.bse, peer.bse, rtol=0.3)
    assert res.prsquared == pytest.approx(peer.prsquared, abs=1e-3)
    np.testing.assert_allclose(res.pooled_params, res.params, atol=1e-8)


def test_intervals_and_contrasts(table):
    res = build(table).fit()
    assert res.bse[["child", "noise"]].isna().all() and (res.params[["child", "noise"]] == 0).all()
    assert res.conf_int().loc["child"].isna().all() and res.cov_params()["child"].isna().all()
    limits = stats.norm.interval(0.9, res.params["x"], res.bse["x"])
    np.testing.assert_allclose(res.conf_int(0.1).loc["x"], limits)
    z = (res.params["x"] - 2) / res.bse["x"]
    assert float(res.t_test("x = 2").pvalue) == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert "c0" in str(res.t_test("x = 2"))
    jobs = ["job[T.nurse]", "job[T.smith]"]
    gap = res.params[jobs] - [1, -1]
    wald = res.wald_test("job[T.nurse] = 1, job[T.smith] = -1")
    assert wald.statistic == pytest.approx(
        gap @ np.linalg.solve(res.cov_params().loc[jobs, jobs], gap)
    )
    assert float(wald.pvalue) == pytest.approx(stats.chi2.sf(wald.statistic, 2)) and "chi2" in str(
        wald
    )
    assert np.isnan(res.t_test("child = 0").pvalue) and np.isnan(res.wald_test("child, x").pvalue)
    with pytest.raises(ValueError, match="hypothesis"):
        res.t_test("nonsense = 0")


def test_clusters_of_copies_carry_no_extra_information(table):
    single = build(table).fit(gamma=0)
    copies = pd.concat([table.assign(person=table.index)] * 4)
    clustered = build(copies, groups="person")
    np.testing.assert_allclose(clustered.fit(gamma=0).bse, single.bse, rtol=0.1)
    honest = clustered.test_invariance(CAUSES).statistic
    assert honest == pytest.approx(build(copies).test_invariance(CAUSES).statistic / 4, rel=0.25)


def null_data(rng, kind):
    env, cluster = np.repeat([0, 1, 2], 400), np.arange(1200) // 4
    cluster = cluster % 100 if kind == "crossing" else cluster
    x = rng.normal(env, 1) + rng.normal(size=300)[cluster]
    shared = rng.normal(size=300)[cluster] * (kind in ("nested", "crossing"))
    data = {"y": x + rng.normal(size=1200) + shared, "x": x, "env": env}
    options = {"weights": rng.exponential(size=1200)} if kind == "weighted" else {}
    return data, {"groups": cluster} if kind in ("nested", "crossing") else options


@pytest.mark.parametrize("kind", ["independent", "weighted", "nested", "crossing"])
def test_pvalues_and_errors_are_calibrated(kind):
    rng, pvalues, scores = np.random.default_rng(1), [], []
    for _ in range(400):
        data, options = null_data(rng, kind)
        res = build(data, "y ~ x", "env", **options).fit(0.7, gamma=0)
        pvalues.append(res.invariance_test().pvalue)
        scores.append((res.params["x"] - 1) / res.bse["x"])
    assert res.invariance_test().df == 4
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_diagnostics_and_explanations(table):
    res = build(table).fit(0.7)
    found, test = res.diagnostics(), res.invariance_test()
    by_site = res.resid.groupby(table["site"])
    np.testing.assert_allclose(
        found["share_below"], by_site.apply(lambda r: np.mean(0.5 - 0.5 * np.sign(r.round(7))))
    )
    np.testing.assert_allclose(
        found["loss"], by_site.apply(lambda r: np.maximum(0.7 * r, -0.3 * r).mean())
    )
    assert found["contribution"].sum() == pytest.approx(test.statistic) and test.df == 10
    assert test.statistic == pytest.approx(res.model.test_invariance(CAUSES, 0.7).statistic)
    assert res.explain()["reason"].to_dict() == {"child": "breaks invariance", "noise": "no signal"}
    assert build(table).fit(max_terms=2).explain()["reason"].eq("over max_terms").sum() == 1


def test_invariant_sets_name_only_true_causes():
    sim = make_random_scm(1000, p=6, n_env=4, random_state=4)
    model = simulated(sim)
    found = model.invariant_sets()
    assert sim.causes in found.accepted and not found.rejected
    assert set(found.causes) <= set(sim.causes) and found.causes
    assert list(found.pvalues.index[found.pvalues <= 0.05]) == found.causes
    assert all(model.test_invariance(terms).pvalue > 0.05 for terms in found.accepted)


def test_invariant_sets_when_none_passes(table):
    found = build(
        table.assign(y=table["y"] + 9 * (table["site"] == "b")), "y ~ x + z"
    ).invariant_sets()
    assert found.rejected and found.causes == [] and (found.pvalues == 1).all()


@pytest.mark.parametrize("groups", [None, np.arange(1000) // 5, np.arange(1000) % 100])
def test_bootstrap(groups):
    res = build(make_model1(500).data, "y ~ x1 + x2 + x3 + x7 + x12", "env", groups=groups).fit()
    boot = res.bootstrap(30)
    assert (boot.frequencies[["x1", "x2"]] == 1).all() and boot.frequencies["x7"] < 0.2
    low, high = boot.conf_int().loc["x1"]
    assert low < res.params["x1"] < high
    assert boot.params["x1"].std() == pytest.approx(res.bse["x1"], rel=0.5)


def test_few_clusters_warn(table):
    with pytest.warns(iqreg.InferenceWarning, match="clusters"):
        build(table, groups=np.arange(900) % 12).fit(gamma=0)
