"""Fits across tau and gamma, and validation across environments."""

import numpy as np
import pandas as pd
import pytest
from helpers import CAUSES, build, simulated

import iqreg
from iqreg import _parallel
from iqreg.datasets import make_model1, make_model3


def test_process_agrees_with_single_fits(table):
    model = build(table)
    process = model.fit_process(np.arange(0.7, 0.05, -0.2))
    assert process.taus == [0.1, 0.3, 0.5, 0.7] and process.selected[0.3] == CAUSES
    for tau in process:
        np.testing.assert_allclose(process.params.loc[tau], model.fit(tau).params, atol=1e-6)
    tidy = process.to_frame().query("tau == 0.3").set_index("column")
    np.testing.assert_allclose(tidy["std_err"], process[0.1 + 0.2].bse)
    assert tidy.loc["job[T.nurse]", "term"] == "job"
    with pytest.raises(KeyError, match="0.1, 0.3"):
        process[0.9]


@pytest.mark.parametrize(
    "work",
    [
        lambda m, n: m.fit_process([0.2, 0.4, 0.6], n_jobs=n).params,
        lambda m, n: m.gamma_path([0, 5, 50], n_jobs=n).params,
        lambda m, n: m.cross_validate(n_jobs=n).table,
        lambda m, n: m.fit().bootstrap(4, n_jobs=n).params,
        lambda m, n: m.invariant_sets(n_jobs=n).pvalues.to_frame(),
    ],
)
def test_same_answer_for_any_n_jobs(table, work):
    pd.testing.assert_frame_equal(work(build(table), 1), work(build(table), 2), rtol=1e-9)


def test_quantiles_never_cross_and_intervals_cover():
    process = simulated(make_model1(2000)).fit_process([0.1, 0.48, 0.5, 0.9])
    fresh = make_model1(10_000, random_state=1).data
    interval = process.predict_interval(fresh, coverage=0.8)
    assert fresh["y"].between(interval["lower"], interval["upper"]).mean() == pytest.approx(
        0.8, abs=0.02
    )
    far = fresh * 100
    assert (process[0.1].predict(far) > process[0.9].predict(far)).any()
    assert (np.diff(process.predict(far), axis=1) >= 0).all()
    with pytest.raises(ValueError, match="tau = 0.025 and 0.975"):
        process.predict_interval(fresh, coverage=0.95)


@pytest.mark.parametrize("groups", [None, np.arange(4000) // 4])
def test_equality_across_tau(groups):
    with pytest.warns(iqreg.SimilarEnvironmentsWarning):
        process = simulated(make_model3(2000), groups=groups).fit_process([0.2, 0.5, 0.9])
    assert process.test_equal("x3").pvalue < 1e-6 and process.test_equal("x3").df == 2
    assert process.test_equal("x1").pvalue > 0.01
    assert process.test_equal("x3", taus=[0.2, 0.5]).pvalue > 0.01


def test_gamma_path_runs_from_pooled_to_invariant(model1):
    path = simulated(model1).gamma_path([32, 0], tau=0.5)
    assert len(path.selected[0]) == 12 and path.selected[32] == model1.causes
    assert path.pvalues[0] < 0.001 < path.pvalues[32]


@pytest.mark.parametrize("levels", [False, True])
def test_cross_validation_equals_fitting_by_hand(table, levels):
    found = build(table, env_intercepts=levels).cross_validate(0.8)
    train, test = table[table["site"] != "c"], table[table["site"] == "c"]
    for prefix, gamma in (("", None), ("pooled_", 0)):
        r = test["y"] - build(train, env_intercepts=levels).fit(0.8, gamma=gamma).predict(test)
        assert found.table.loc["c", prefix + "loss"] == pytest.approx(
            np.maximum(0.8 * r, -0.2 * r).mean()
        )
        assert found.table.loc["c", prefix + "coverage"] == pytest.approx((r < 0).mean())
    assert found.overall.loc["worst", "loss"] == found.table["loss"].max()


def test_cross_validation_of_two_environments_warns(model1):
    with pytest.warns(iqreg.SimilarEnvironmentsWarning, match="three"):
        assert len(simulated(model1).cross_validate().table) == 2


@pytest.mark.parametrize(
    "delay, progress, shown", [(1e6, True, False), (0, True, True), (0, False, False)]
)
def test_progress_shows_only_on_long_work(table, capsys, monkeypatch, delay, progress, shown):
    monkeypatch.setattr(_parallel, "PROGRESS_DELAY", delay)
    build(table).fit(progress=progress).bootstrap(2, progress=progress)
    output = capsys.readouterr()
    assert output.out == "" and ("search" in output.err) == ("bootstrap" in output.err) == shown
