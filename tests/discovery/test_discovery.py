from itertools import combinations

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import build

import iqreg
from iqreg.datasets import make_random_network
from iqreg.discovery import nodewise

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.DirectionWarning")
QUICK = {"taus": [0.3, 0.7], "estimator": "ks-iqr", "progress": False}


@pytest.fixture(scope="module")
def sim():
    return make_random_network(300, p=4, n_env=3, random_state=2)


def test_votes_recover_simulated_networks():
    sims = [make_random_network(500, p=4, n_env=5, random_state=seed) for seed in range(4)]
    nets = [iqreg.discover(s.data, "env", method="votes", taus=[0.5], progress=False) for s in sims]
    scores = sum(net.score(s.edges) for net, s in zip(nets, sims, strict=True))
    hits = scores["true_positives"]
    assert hits >= 3 * scores["false_positives"] and hits >= 2 * scores["false_negatives"]


def test_frequencies_and_criteria_equal_fitting_by_hand(sim):
    net = iqreg.discover(
        sim.data, "env", standardize="within", env_weights="equal", bandwidth=0.1, **QUICK
    )
    names = ["x1", "x2", "x3", "x4"]
    data = sim.data.copy()
    data[names] = data.groupby("env")[names].transform(lambda v: (v - v.mean()) / v.std(ddof=0))
    shares = net.frequencies.query("target == 'x2'").pivot(
        index="tau", columns="source", values="frequency"
    )
    for tau in (0.3, 0.7):
        models = [
            build(data[data["env"].isin(pair)], "x2 ~ .", "env")
            for pair in combinations([1, 2, 3], 2)
        ]
        votes = [
            m.fit(tau, estimator="ks-iqr", bandwidth=0.1).params[1:].abs() > 0.01 for m in models
        ]
        np.testing.assert_allclose(shares.loc[tau], np.mean(votes, axis=0))
    kept = shares.columns[(shares.max() > 0.6) | (shares.mean() > 0.3)]
    assert list(net.edges.query("target == 'x2'")["source"]) == list(kept)
    assert net.with_thresholds((1, 1)).edges.empty
    assert set(net.with_thresholds((1, 0)).edges["criterion"]) == {"ii"}


def test_score_and_export_with_awkward_names(sim):
    data = sim.data.rename(columns={"x1": "p44/42", "x2": "class", "x3": "1 / 0"})
    net = iqreg.discover(data, "env", environments="all", **QUICK)
    graph = net.to_networkx()
    assert set(graph) == {"p44/42", "class", "1 / 0", "x4"}
    assert graph.number_of_edges() == len(net.edges)
    assert net.score(graph)["f1"] == net.score(net.edges)["f1"] == 1
    score = net.score([next(iter(graph.edges)), ("x4", "x4")])
    assert (score["precision"], score["recall"]) == (1 / len(net.edges), 0.5)
    with pytest.raises(ValueError, match="Did you mean 'x4'"):
        net.score([("X4", "class")])


def test_failed_fits_do_not_lose_the_others(sim):
    data = sim.data.assign(x4=sim.data["x4"].where(sim.data["env"] == 3, 0.0))
    with pytest.warns(iqreg.FailedFitWarning, match="2 of 24"):
        net = iqreg.discover(data, "env", **QUICK)
    failed = net.failures[["target", "environments"]].drop_duplicates()
    assert failed.values.tolist() == [["x4", (1, 2)]]
    assert net.frequencies.groupby("target")["fits"].max().tolist() == [3, 3, 3, 2]


def test_interrupted_run_resumes(sim, tmp_path, monkeypatch):
    expected, real, calls = iqreg.discover(sim.data, "env", **QUICK), nodewise._fit, []

    def counted(*args):
        calls.append(args)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return real(*args)

    monkeypatch.setattr(nodewise, "_fit", counted)
    with pytest.raises(KeyboardInterrupt):
        iqreg.discover(sim.data, "env", cache=tmp_path, **QUICK)
    next(tmp_path.glob("*.json")).write_text('[{"slo')
    resumed = iqreg.discover(sim.data, "env", cache=tmp_path, **QUICK)
    pd.testing.assert_frame_equal(resumed.frequencies, expected.frequencies)
    assert len(calls) == 6 + 7 + 1  # before, the rest, and the damaged one
    iqreg.discover(sim.data, "env", cache=tmp_path, gamma=5, **QUICK)
    assert len(calls) == 14 + 12


@pytest.mark.parametrize("options", [QUICK, {"progress": False}], ids=["votes", "graph"])
def test_dask_cluster_gives_the_same_edges(sim, options):
    from dask.distributed import Client, LocalCluster

    expected = iqreg.discover(sim.data, "env", **options)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        net = iqreg.discover(sim.data, "env", **options)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(net.edges, expected.edges)


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d.assign(name="text"), {}, "'name' must be numeric"),
        (lambda d: d.assign(flat=1), {}, "constant: 'flat'"),
        (lambda d: d, {"variables": ["x1"]}, "two or more"),
        (lambda d: d, {"thresholds": (60, 30)}, "between 0 and 1"),
        (lambda d: d, {"method": "graph", "gamma": 3}, "no use for 'gamma'"),
        (lambda d: d[::100], {"method": "graph"}, "four rows for each"),
        (lambda d: d, {"standardize": True}, "'within'"),
        (lambda d: d, {"environments": "pair"}, "'pairs', 'all'"),
    ],
)
def test_unusable_input(sim, change, options, message):
    with pytest.raises(ValueError, match=message):
        iqreg.discover(change(sim.data), "env", **options)


def test_cache_serves_any_number_of_workers_and_no_optimizer_of_the_users(sim, tmp_path):
    for n_jobs in (None, 2):
        with joblib.parallel_config(max_nbytes=100):  # workers then get memory maps
            iqreg.discover(sim.data, "env", cache=tmp_path, n_jobs=n_jobs, **QUICK)
        assert len(list(tmp_path.iterdir())) == 12

    class Nothing:
        def search(self, problem):
            problem.solve([])

    with pytest.warns(iqreg.IQRegWarning, match="cache is not used"):
        iqreg.discover(sim.data, "env", cache=tmp_path, optimizer=Nothing(), **QUICK)
    assert len(list(tmp_path.iterdir())) == 12
