"""Networks with background knowledge, on flawed tables, and on disk."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from test_graph import chain, pairs

import iqreg
from iqreg.datasets.light_tunnel import EDGES, LAMPS, load_light_tunnel

METHODS = pytest.mark.parametrize("method", ["graph", "votes"])
CHAIN, KNOWN = {("a", "b"), ("b", "c")}, {0: None, 1: "b"}


def discover(data, **options):
    return iqreg.discover(data, "env", taus=[0.5], progress=False, **options)


def bases(net):
    return net.edges.set_index(["source", "target"])["basis"].to_dict()


def legend(net):
    labels = [text.get_text() for text in net.plot().axes[0].get_legend().get_texts()]
    plt.close("all")
    return labels


@METHODS
def test_order_and_forbid_orient_what_the_data_cannot(method):
    for argument, given in {"order": [["v"], "u"], "forbid": [("u", "v")]}.items():
        net = discover(chain(), method=method, targets=KNOWN, **{argument: given})
        assert bases(net)["v", "u"] == argument and net.conflicts.empty
        assert ("u", "v") not in pairs(net.with_thresholds((0, 0)).edges)
    net = discover(chain(), method=method, targets=KNOWN, forbid=[("u", "v"), ("v", "u")])
    assert (
        net.frequencies.query("source in ('u', 'v') and target in ('u', 'v')").frequency.max() == 0
    )


def test_the_order_constrains_the_search_and_the_data_may_object():
    """With b last it is a collider, and the dependence of a and c needs a link of its own."""
    with pytest.warns(iqreg.DirectionWarning, match="ruled out: 'b' -> 'c'"):
        net = discover(chain(), targets=KNOWN, order=[["a"], ["c"], ["b"]])
    assert bases(net) == dict.fromkeys([("a", "b"), ("a", "c"), ("c", "b")], "order")
    assert pairs(net.conflicts) == {("b", "c")} and "speak strongly" in net.warnings[0]


def test_arrows_say_what_they_rest_on():
    data = iqreg.datasets.make_random_network(500, p=6, n_env=5, random_state=1).data
    assert set(bases(net := discover(data)).values()) == {"data"}
    assert legend(net)[0] == "arrow from the data"
    assert bases(discover(chain(), targets=KNOWN)) == dict.fromkeys(CHAIN, "experiment")
    for sites in (chain(), data.eval("u = x1 * env + x1 ** 2")):  # one odd site; no invariance
        with pytest.warns(iqreg.DirectionWarning, match="may point the wrong way"):
            net = discover(sites)
        assert set(net.edges["basis"]) == {"unchecked"} and "wrong way" in legend(net)[0]
    with pytest.warns(iqreg.DirectionWarning, match="votes cannot check"):
        discover(chain(), method="votes")


@METHODS
def test_wild_cells_leave_the_graph_as_it_was(method):
    clean, data = discover(chain(), method=method, targets=KNOWN), chain()
    data.loc[[7, 600], "a"], data.loc[1200, "c"] = 999, -9999
    with pytest.warns(iqreg.DataWarning, match="999 in 'a'; -9999 in 'c'. Their 3 rows are left"):
        net = discover(data, method=method, targets=KNOWN)
    assert bases(net) == bases(clean) and len(clean.edges)


def test_wild_cells_with_no_gap_between_them():
    data = chain()
    data.loc[range(0, 1400, 200), "a"] = 4 * 3.0 ** np.arange(7)
    assert pairs(discover(data, targets=KNOWN).edges) == CHAIN


@METHODS
@pytest.mark.parametrize("noise", [0, 0.05])
def test_near_copies_are_one_node(method, noise):
    clean, data = discover(chain(), method=method, targets=KNOWN), chain()
    data["inches"] = data["a"] / 2.54 + noise * np.random.default_rng(1).normal(size=1500)
    with pytest.warns(iqreg.DataWarning, match="'inches' of 'a'. Each pair is one node"):
        net = discover(data, method=method, targets=KNOWN)
    assert bases(net) == bases(clean) and ("a", "inches") in pairs(net.undirected)
    assert "No fit of" not in str(net.summary())


def test_a_control_is_the_reference_even_in_the_minority():
    data = chain(target=None, n=300)
    data = pd.concat([data, chain(1, None, 300).eval("env = env + 3")]).eval(
        "c = c + 3 * (env > 1)"
    )
    found = discover(data, targets={0: None, 5: "u"}, order=list("abcuv")).disturbed
    assert found["c"].tolist() == [False, False, True, True, True, True]
    assert not found.drop(columns="c").any().any()  # not even u, which the experiment missed


def test_an_inhibitor_changes_the_children_and_not_its_target():
    data = chain(target=None)
    data["c"] += np.where(data["env"] == 1, -0.8 * data["b"], 0)
    data["v"] += 2 * (data["env"] == 1)  # b acts on v, though only through its level
    net = discover(data, activity_targets={1: "b"}, forbid=[("v", "u"), ("b", "a")])
    assert [edge for edge, why in bases(net).items() if why == "activity"] == [
        ("b", "c"),
        ("b", "v"),
    ]
    assert not net.disturbed["b"].any()


def test_known_lamps_do_no_harm(shared):
    data = load_light_tunnel(shared("light_tunnel.csv.gz")).query("~env.str.startswith('t_')")
    known = {f"{lamp}_mid": lamp for lamp in LAMPS} | {"reference": None}
    with pytest.warns(iqreg.DirectionWarning):
        without, told = (discover(data, targets=t).score(EDGES)["f1"] for t in (None, known))
    assert told > without


@METHODS
def test_a_saved_network_is_whole(method, tmp_path):
    data = chain().rename(columns={"u": 7}).replace({"env": {0: "<c>", 1: "x", 2: "y"}})
    net = discover(data, method=method, targets={"x": "b"}, order=[[7], ["v"]])
    net.save(tmp_path / "net.iqreg")
    loaded = iqreg.load(tmp_path / "net.iqreg")
    for name, value in vars(net).items():
        if isinstance(value, pd.DataFrame) and len(value):
            pd.testing.assert_frame_equal(getattr(loaded, name), value, check_dtype=False)
    assert str(loaded.summary()) == str(net.summary()) and loaded.variables == net.variables


@pytest.mark.parametrize(
    "options, message",
    [
        ({"order": [["a"], ["B"]]}, "order names 'B'.*Did you mean 'b'"),
        ({"order": [["a"], ["b", "a"]]}, "'a' in two tiers"),
        ({"order": "ab"}, "list of tiers"),
        ({"forbid": ("a", "b")}, "list of .source, target. pairs"),
        ({"activity_targets": {1: "b"}, "method": "votes"}, "Votes cannot use"),
        ({"activity_targets": {0: "b"}, "targets": KNOWN}, "both a control"),
    ],
)
def test_unusable_knowledge(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        discover(chain(), **options)


@pytest.mark.parametrize(
    "shape, n_env, options, message",
    [
        ((4000, 60), 400, {}, "too many environments"),
        ((4000, 2), 1000, {"method": "votes"}, "499,500 pairs"),
        ((40, 600), 2, {}, "600 variables are too many"),
    ],
)
def test_too_large_a_table_is_refused_at_once(shape, n_env, options, message, monkeypatch):
    monkeypatch.setattr("iqreg.design.limits.memory", lambda: 2**27)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=shape)).add_prefix("x")
    with pytest.raises(ValueError, match=message):
        discover(data.assign(env=np.arange(shape[0]) % n_env), **options)
