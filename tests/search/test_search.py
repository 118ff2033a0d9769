import numpy as np
import pytest
from helpers import build, simulated

import iqreg
from iqreg.datasets import make_random_scm

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
OPTIMIZERS = ["auto", "branch-and-bound", "enumerate", "stepwise", "gumbel"]


@pytest.mark.parametrize("estimator", ["ks-iqr", "adaptive"])
@pytest.mark.parametrize("env_intercepts", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_optimizers_reach_the_enumerated_optimum(estimator, env_intercepts, seed):
    sim = make_random_scm(200, p=6, n_env=3, random_state=seed)
    model = simulated(sim, env_intercepts=env_intercepts)
    fits = {name: model.fit(estimator=estimator, gamma=20, optimizer=name) for name in OPTIMIZERS}
    for name, res in fits.items():
        assert res.objective == pytest.approx(fits["enumerate"].objective, abs=1e-7), name
        assert res.search.completed == (name not in ("stepwise", "gumbel"))
        assert all(value >= res.objective for _, value in res.search.runners_up)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.filterwarnings("ignore::iqreg.UnitsWarning")
def test_max_terms_keep_and_hierarchy(table, optimizer):
    table["y"] += 3 * table["noise"] * (table["job"] == "nurse")
    model = build(table, "y ~ x + z + noise * job", keep="z")
    options = {"estimator": "ks-iqr", "optimizer": optimizer}
    assert model.fit(**options).selected == ["x", "z", "noise", "job", "noise:job"]
    for max_terms in (1, 2, 4):
        res = model.fit(max_terms=max_terms, **options)
        assert "z" in res.selected and len(res.selected) <= max_terms
        assert "noise:job" not in res.selected or {"noise", "job"} <= set(res.selected)
        best = model.fit(max_terms=max_terms, estimator="ks-iqr", optimizer="enumerate")
        assert res.objective <= best.objective + 1e-7


def test_factors_and_splines_enter_whole(table):
    formula = "y ~ x + bs(z, df=4) + job + cr(noise, df=3, constraints='center') + child"
    res = build(table, formula).fit()
    assert res.selected == ["x", "bs(z, df=4)", "job"]
    assert (res.params.filter(regex="^bs|^job") != 0).all()
    assert (res.params.filter(like="cr(") == 0).all()


def test_keeping_an_interaction_keeps_its_main_effects(table):
    res = build(table, "y ~ x + z + job + noise + noise:job", keep=["job:noise"]).fit(gamma=20)
    assert {"noise", "job", "noise:job"} <= set(res.selected)


def test_branch_and_bound_skips_most_sets(model1):
    search = simulated(model1).fit(estimator="ks-iqr").search
    assert search.optimizer == "branch-and-bound" and search.completed and search.n_solves < 1024


def test_budget_is_reported(model1):
    res = simulated(model1).fit(gamma=32, optimizer=iqreg.Auto(max_solves=3))
    assert not res.search.completed and "budget" in str(res.summary(details=True))
    assert res.selected == model1.causes


def test_user_optimizer(model1):
    class Fixed:
        def search(self, problem):
            assert problem.solve(range(12)) == np.inf  # over max_terms
            assert problem.solve([0, 1]) < problem.solve([0])
            return False

    res = simulated(model1).fit(estimator="ks-iqr", optimizer=Fixed(), max_terms=3)
    assert (res.selected, res.search.optimizer) == (["x1", "x2"], "Fixed")
    assert res.bootstrap(2).frequencies["x3"] == 0


def test_optimizer_that_solves_nothing_is_told_so(model1):
    class Idle:
        def search(self, problem):
            return True

    with pytest.raises(ValueError, match="must call problem.solve"):
        simulated(model1).fit(optimizer=Idle())


def test_gumbel_repeats_with_its_seed_and_works_unpolished(model1):
    def fit(seed):
        return simulated(model1).fit(
            gamma=32, optimizer=iqreg.Gumbel(polish=False, seed=seed, batch_size=256, restarts=3)
        )

    first = fit(1)
    assert first.search.gate_history.equals(fit(1).search.gate_history)
    assert not first.search.gate_history.equals(fit(2).search.gate_history)
    last = first.search.gate_history.iloc[-1]
    assert (last[["x1", "x2"]] > 0.5).all() and (last[["x7", "x8"]] < 0.5).all()


@pytest.mark.parametrize("optimizer", ["auto", "gumbel"])
def test_forty_terms(optimizer):
    sim = make_random_scm(1000, p=40, random_state=3)
    assert simulated(sim).fit(optimizer=optimizer, progress=False).selected == sim.causes


def test_large_fixed_gamma_escapes_the_local_minimum_of_a_poor_start():
    sim = make_random_scm(1000, p=70, random_state=10_003)
    assert simulated(sim).fit(gamma=32, optimizer="stepwise", progress=False).selected == sim.causes


def test_many_rows_confirm_an_effect_too_weak_for_the_subsample():
    sim = make_random_scm(100_000, p=6, random_state=1)
    weak = np.random.default_rng(0).normal(size=len(sim.data))
    data = sim.data.assign(weak=weak, y=sim.data["y"] + 0.02 * weak)
    model = build(data, "y ~ .", "env")
    res = model.fit(gamma=32, progress=False)
    assert res.selected == model.fit(progress=False).selected == [*sim.causes, "weak"]
    assert "subsample" in res.search.optimizer and "subsample" in str(res.summary(details=True))


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("gamma", ["auto", "cv", 4])
def test_every_solve_is_counted(table, gamma, monkeypatch):
    solves, real = [], iqreg.search.problem.minimise
    monkeypatch.setattr(
        iqreg.search.problem, "minimise", lambda *a, **k: solves.append(1) or real(*a, **k)
    )
    model = build(table, "noise ~ x + z + child", env_intercepts=True)
    assert model.fit(gamma=gamma, optimizer="branch-and-bound").search.n_solves == len(solves)
