"""Near invariance, odd environments, and tables wider than they are long."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import build, simulated

import iqreg
from iqreg.datasets import load_light_tunnel, make_world
from iqreg.datasets.light_tunnel import EDGES, LAMPS, SENSORS


def words(res):
    return " ".join(str(res.summary(details=True)).split())


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize(
    "name", ["drift", "curved", "levels", "two sites, drift", "many drifting sites"]
)
def test_flawed_worlds_are_mostly_recovered(name):
    sims = [make_world(name, random_state=seed) for seed in range(8)]
    assert (
        sum(simulated(s, env_intercepts=name == "levels").fit().selected == s.causes for s in sims)
        >= 6
    )


def test_tolerance_and_verdict():
    sim = make_world("drift", random_state=1)
    res = simulated(sim).fit()
    assert res.verdict == "nearly invariant" and res.drift < 0.7 * res.pooled_drift
    assert "Nearly invariant:" in words(res) and f"lies {res.drift:.3g} from" in words(res)
    assert res.tuning.query("chosen")["drift"].tolist() == [res.drift]
    with pytest.warns(iqreg.NoInvariantSetWarning):
        strict = simulated(sim).fit(tolerance=0, set_aside=False)
    assert strict.verdict == "none" and "No invariant set:" in words(strict)
    with pytest.raises(ValueError, match="For 20%, pass 0.2"):
        simulated(sim).fit(tolerance=20)


@pytest.mark.parametrize("size", [0.15, 0.5, 3.0])
@pytest.mark.parametrize("noise", ["normal", "laplace"])
def test_drift_is_the_gap_in_units_of_y(size, noise):
    rng, site = np.random.default_rng(0), np.arange(40_000) % 4
    x, levels = rng.normal(size=40_000), size * np.array([-1, -1, 1, 1])
    y = 100 * (x + levels[site] + getattr(rng, noise)(size=40_000))
    assert build({"y": y, "x": x, "site": site}, "y ~ x").fit(gamma=0).drift == pytest.approx(
        100 * size, rel=0.15
    )


def test_empty_model_without_an_intercept_does_not_pass():
    rng, site = np.random.default_rng(0), np.arange(600) % 3
    x = rng.normal(site, 1)
    with pytest.warns(iqreg.NoInvariantSetWarning):
        res = build(
            {"y": x * (1 + site) + rng.normal(size=600), "x": x, "site": site}, "y ~ 0 + x"
        ).fit()
    assert res.selected == ["x"]


@pytest.mark.parametrize("levels", [False, True])
def test_odd_site_is_set_aside_and_still_reported(levels):
    sim = make_world("one odd site", n=1000, random_state=2)
    model = simulated(sim, env_intercepts=levels)
    with pytest.warns(iqreg.SetAsideWarning, match="environment 6"):
        res = model.fit()
    assert (res.selected, res.set_aside, res.verdict) == (sim.causes, [6], "invariant")
    assert "other than environment 6" in words(res) and len(res.resid) == 6000
    assert res.diagnostics()["set_aside"].tolist() == [False] * 5 + [True]
    assert res.diagnostics()["loss"].idxmax() == 6 and pickle.loads(
        pickle.dumps(res)
    ).set_aside == [6]
    rest = build(sim.data.query("env < 6"), "y ~ .", "env", env_intercepts=levels).fit()
    for fit in (res, model.fit(set_aside=[6])):
        np.testing.assert_allclose(fit.params, rest.params, atol=1e-3)
        np.testing.assert_allclose(fit.bse, rest.bse, rtol=0.02)
    assert model.fit(gamma=0, set_aside=False).set_aside == []
    folds = model.cross_validate(set_aside=6).table["selected"].tolist()
    assert folds.count(sim.causes) >= 5 and all(set(sim.causes) <= set(own) for own in folds)
    with pytest.raises(ValueError, match="names 7, which is not an environment"):
        model.fit(set_aside=[7])


def test_a_site_that_disturbs_a_proxy_is_evidence_and_stays():
    rng, site = np.random.default_rng(0), np.arange(8000) // 1000
    x = rng.normal(rng.normal(0, 0.5, 8)[site], 1)
    y = 2 * x + rng.normal(0, 0.15, 8)[site] + rng.normal(size=8000)
    proxy = (y + 8 + rng.normal(0, 0.5, 8000)) * np.where(site == 0, 0.5, 1)
    res = build({"y": y, "x": x, "proxy": proxy, "site": site}, "y ~ .").fit()
    assert (res.selected, res.set_aside) == (["x"], [])


def test_more_columns_than_rows():
    sims = [make_world("p over n", random_state=seed) for seed in range(6)]
    fits = [simulated(sim).fit() for sim in sims]
    assert sum(res.selected == sim.causes for res, sim in zip(fits, sims, strict=True)) >= 4
    res, data = pickle.loads(pickle.dumps(fits[0])), sims[0].data
    narrow = build(data, "y ~ " + "+".join(res.selected), "env").fit(gamma=0)
    np.testing.assert_allclose(res.params[narrow.params.index], narrow.params, atol=1e-3)
    np.testing.assert_allclose(res.bse[narrow.params.index], narrow.bse, rtol=0.02)
    assert "screened them down" in words(res) and str(res.summary(details=True)).count("\n") < 70
    assert (res.explain().loc[sims[0].spurious, "reason"] != "screened out").all()
    model = simulated(sims[0])
    assert model.fit_process([0.4, 0.6], common_set=True).selected[0.4] == sims[0].causes
    check = model.cross_validate()
    assert check.overall.loc["mean", "loss"] < 0.6 and "Held out" in str(check.summary())
    with pytest.raises(ValueError, match="gamma=0 fits all 501 columns"):
        model.fit(gamma=0)


def test_folds_never_see_the_rows_that_they_score():
    data = make_world("levels", n=40, n_env=24, p=6).data
    table = build(data, "y ~ .", "env", env_intercepts=True).cross_validate(0.43).table
    for env in (1, 24):
        formula, test = "y ~ " + "+".join(table.loc[env, "selected"]), data[data["env"] == env]
        res = build(data[data["env"] != env], formula, "env", env_intercepts=True).fit(
            0.43, gamma=0
        )
        r = test["y"] - res.predict(test)
        assert table.loc[env, "loss"] == pytest.approx(np.mean(r * (0.43 - (r < 0))), rel=1e-6)
    spoiled = data.assign(y=data["y"].mask(data["env"] == 1, 50 * data["x1"]))
    again = build(spoiled, "y ~ .", "env", env_intercepts=True).cross_validate(0.43).table
    assert again.loc[1, "selected"] == table.loc[1, "selected"]


@pytest.mark.filterwarnings("ignore::iqreg.SetAsideWarning")
@pytest.mark.filterwarnings("ignore::iqreg.DirectionWarning")
def test_light_tunnel(shared):
    data = load_light_tunnel(shared("light_tunnel.csv.gz"))
    mild, wrong_with_lamps_alone = data[~data["env"].str.endswith("_strong")], 0
    for name in SENSORS:
        parents = {source for source, target in EDGES if target == name}
        res = build(mild[mild["env"] != f"t_{name}_weak"], f"{name} ~ .", "env").fit()
        assert set(LAMPS) <= set(res.causes) <= parents
        assert build(mild, f"{name} ~ .", "env").fit().set_aside == [f"t_{name}_weak"]
        res = build(mild[~mild["env"].str.startswith("t_")], f"{name} ~ .", "env").fit()
        wrong_with_lamps_alone += not set(res.causes) <= parents
    assert wrong_with_lamps_alone <= 2
    assert iqreg.discover(mild, "env", environments="all", progress=False).score(EDGES)["f1"] >= 0.8


def test_discovery_uses_known_targets_and_lists_undirected_links():
    rng, env = np.random.default_rng(0), np.arange(3000) % 3
    a, c = rng.normal(np.where(env == 1, 2, 0), 1), rng.normal(size=3000)
    b = np.where(env == 2, -3, a) + rng.normal(size=3000)
    data = pd.DataFrame({"a": a, "b": b, "c": c, "d": c + rng.normal(size=3000), "env": env})
    net = iqreg.discover(data, "env", environments="all", targets={1: "a", 2: ["b"]})
    assert net.edges[["source", "target"]].values.tolist() == [["a", "b"]]
    assert net.undirected[["first", "second"]].values.tolist() == [["c", "d"]]
    assert "direction unknown" in str(net.summary())
    with pytest.raises(ValueError, match="'e', which is not a variable"):
        iqreg.discover(data, "env", targets={1: "e"})
