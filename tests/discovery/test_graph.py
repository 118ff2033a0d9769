"""Discovery by one graph: what it finds, and what it leaves undirected."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt

import iqreg
from iqreg.datasets import make_random_network
from iqreg.datasets.light_tunnel import EDGES, load_light_tunnel
from iqreg.discovery import by_graph
from iqreg.graphs.order_search import search_orders

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.DirectionWarning")


def discover(data, **options):
    return iqreg.discover(data, "env", progress=False, **options)


def pairs(table):
    return set(map(tuple, table.iloc[:, :2].to_numpy()))


def chain(seed=0, target="b", n=500, length=3):
    """a -> b -> c -> ..., and beside it u -> v. Environment 1 intervenes on ``target``."""
    rng, env, data, last = np.random.default_rng(seed), np.arange(3 * n) // n, {}, 0.0
    for name in [*"abcdefghijklmn"[:length], "u", "v"]:
        noise = rng.normal(size=3 * n)
        noise = np.where((env == 1) & (name == target), 2 * noise + 2, noise)
        data[name] = last = 0.8 * last * (name != "u") + noise
    return pd.DataFrame(data).assign(env=env)


def test_the_best_graph_and_its_max_marginals_match_enumeration():
    rng, p = np.random.default_rng(0), 4
    scores = 2 * rng.normal(size=(p, 8))
    candidates = np.array([np.delete(range(p), j) for j in range(p)])
    graphs = {}
    for order in permutations(range(p)):
        for sets in np.ndindex(*[8] * p):
            edges = {
                (i, j) for j in range(p) for b, i in enumerate(candidates[j]) if sets[j] >> b & 1
            }
            if all(order.index(i) < order.index(j) for i, j in edges):
                graphs[frozenset(edges)] = scores[range(p), sets].sum()
    result, top = search_orders(scores, candidates, rng), max(graphs.values())
    assert graphs[frozenset(map(tuple, np.argwhere(result.edges)))] == top
    for i, j in permutations(range(p), 2):
        present = max(s for edges, s in graphs.items() if (i, j) in edges)
        absent = max(s for edges, s in graphs.items() if not {(i, j), (j, i)} & edges)
        assert (result.with_edge[i, j], result.nonadjacent[i, j]) == pytest.approx(
            (present - top, absent - top)
        )


@pytest.mark.parametrize("options", [{}, {"df": 3}, {"p": 20, "n_env": 8}])
def test_simulated_networks(options):
    seeds = range(1 if "p" in options else 5)
    sims = [
        make_random_network(500, **{"p": 10, "n_env": 4} | options, random_state=s) for s in seeds
    ]
    assert np.mean([discover(sim.data).score(sim.edges)["f1"] for sim in sims]) > 0.88


def test_an_unidentified_direction_stays_undirected():
    net = discover(chain())
    assert pairs(net.edges) == {("a", "b"), ("b", "c")} and pairs(net.undirected) == {("u", "v")}
    assert (net.links["link"] > 0.99).all() and net.links["direction"].iloc[-1] == 0.5
    assert net.disturbed.stack()[lambda flag: flag].index.tolist() == [(1, "b")]
    assert "reverse fits as well" in str(net.summary())
    assert net.score([("v", "u")], directed=False)["recall"] == 1
    assert pairs(discover(chain(), orient=False).edges) >= {("u", "v"), ("v", "u")}
    assert net.with_thresholds((1, 1)).edges.empty and len(net.with_thresholds((0, 0)).edges) == 2
    long = discover(chain(target="u", length=14))
    assert pairs(long.edges) == {("u", "v")} and len(long.undirected) == 13


def test_a_hub_with_more_links_than_candidates_orients_none_of_them():
    data = chain(target="u", length=1)
    leaves = np.random.default_rng(1).normal(size=(1500, 14)) + data[["a"]].to_numpy()
    net = discover(data.join(pd.DataFrame(leaves).add_prefix("leaf")), taus=[0.5])
    assert pairs(net.edges) == {("u", "v")}


def test_sites_that_all_differ_a_little_orient_nothing():
    for seed in range(3):
        rng, env = np.random.default_rng(seed), np.arange(4000) // 80
        a, b, c = rng.normal(size=(3, 4000)) + 0.4 * rng.normal(size=(3, 50))[:, env]
        net = discover({"a": a, "b": a + b, "c": a + b + c, "env": env})
        assert net.edges.empty and pairs(net.undirected) >= {("a", "b"), ("b", "c")}


def test_a_hidden_common_cause_is_no_directed_edge_and_adjusts_nothing():
    data, hidden = chain(target="c"), 2 * np.random.default_rng(1).normal(size=1500)
    data = data.assign(c=data["c"] + hidden, d=data["b"] + hidden + 0.3 * data["u"])
    net = discover(data.assign(d=data["d"] + 4 * (data["env"] == 2)).drop(columns=["u", "v"]))
    assert ("c", "d") in pairs(net.undirected) and "does not reach" in str(net.summary())
    into = net.edges.set_index(["source", "target"])["coefficient"]
    np.testing.assert_allclose(into[[("b", "c"), ("b", "d")]], [0.8, 1], atol=0.2)


def test_coefficients_are_quantile_fits_in_the_environments_without_intervention():
    data = chain(n=501)
    slopes = discover(data).coefficients.query("target == 'b'").set_index("tau")["coefficient"]
    peer = smf.quantreg("b ~ a + C(env)", data.query("env != 1"))
    np.testing.assert_allclose(
        slopes, [peer.fit(tau).params["a"] for tau in slopes.index], atol=2e-3
    )


def test_a_link_that_acts_only_in_the_tails():
    data, rng = chain(n=1000), np.random.default_rng(1)
    data["w"] = np.exp(0.4 * data["a"]) * rng.normal(size=3000)
    net = discover(data)
    assert pairs(net.edges.query("tail")) == {("a", "w")} and "in a tail" in str(net.summary())
    support = net.frequencies.query("source == 'a' and target == 'w'").set_index("tau")["frequency"]
    assert support[0.5] == 0 and support[0.9] > 0.99


def test_skewed_columns_are_logged_only_if_that_improves_linearity():
    data = chain()
    net = discover(data.assign(**{name: np.exp(data[name]) for name in "abc"}))
    assert net.logged == ("a", "b", "c") and pairs(net.edges) == {("a", "b"), ("b", "c")}
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.normal(size=(2, 1500))) * np.where(data["env"] == 1, [[3], [1]], 1)
    net = discover({"a": a, "b": a + b, "env": data["env"]})
    assert net.logged == () and net.edges["coefficient"].item() == pytest.approx(1, abs=0.05)


def test_targets_and_controls():
    data = chain().query("env < 2")
    net = discover(data, targets={0: None, 1: "b"})
    assert pairs(net.edges) == {("a", "b"), ("b", "c")}
    assert net.disturbed["b"].tolist() == [False, True]
    assert discover(data, targets={1: None}).disturbed["b"].tolist() == [True, False]
    with pytest.warns(iqreg.FailedFitWarning, match="'b' could not be fitted"):
        votes = discover(data, targets={0: None, 1: "b"}, method="votes")
    assert votes.frequencies.query("target == 'b'")["frequency"].isna().all()
    with pytest.warns(iqreg.FailedFitWarning, match="'b', 'size' could not be fitted"):
        net = discover(chain().eval("size = env ** 2"), targets=dict.fromkeys(range(3), "b"))
    assert "No fit of 'b', 'size'" in str(net.summary())


def test_units_order_and_limits():
    data = chain()
    changed = data.assign(a=1e9 - 1e6 * data["a"]).sample(frac=1, random_state=0).iloc[:, ::-1]
    assert pairs(discover(changed, random_state=5).edges) == pairs(discover(data).edges)
    assert discover(data, max_terms=0).links.empty
    assert discover(data, min_coefficient=2).edges.empty


def test_the_cache_holds_the_graph_and_the_fits(tmp_path, monkeypatch):
    first = discover(chain(), cache=tmp_path)
    for name in ("find_graph", "fit_node"):
        monkeypatch.setattr(by_graph, name, None)
    again = pickle.loads(pickle.dumps(discover(chain(), cache=tmp_path)))
    pd.testing.assert_frame_equal(again.edges, first.edges)


def test_the_plot_keeps_nodes_apart_and_edges_pointing_right():
    sim = make_random_network(300, p=25, n_env=6, random_state=0)
    net = discover(sim.data.rename(columns={"x1": "$a^$"}), taus=[0.5])
    for figure in (net.plot_frequencies(), discover(chain(), max_terms=0).plot(), net.plot()):
        figure.canvas.draw()
    points = dict(zip(net.variables, figure.axes[0].collections[-1].get_offsets(), strict=True))
    assert all(points[a][0] < points[b][0] for a, b in pairs(net.edges))
    assert min(np.abs(a - b).max() for a, b in permutations(points.values(), 2)) > 0.99
    plt.close("all")


def test_the_light_tunnel(shared):
    net = discover(load_light_tunnel(shared("light_tunnel.csv.gz")))
    assert net.score(EDGES)["precision"] == 1 and net.score(EDGES)["f1"] > 0.9
    assert (net.edges.query("source in ('red', 'green', 'blue')")["coefficient"] > 0).all()
