"""Discovery on simulated networks, beside GIES, EILLS and ICP; and on tables in time order.

With --only thresholds it prints the grid from which the defaults of the votes were chosen, on
seeds apart from those that the comparison uses. GIES needs ``pip install gies``.
"""

import re
from collections import Counter
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import public_tables
import settings
from common import arguments, replicate, show, timed

import iqreg
from iqreg.baselines import EILLS, ICP
from iqreg.datasets import make_random_network
from iqreg.discovery.network import score_edges

SHAPES = ({"p": 6, "n_env": 5}, {"p": 5, "n_env": 6, "df": 3}, {"p": 7, "n_env": 4})


def network(seed):
    return make_random_network(500, **SHAPES[seed % len(SHAPES)], random_state=seed)


def pairwise(data, env, method, **options):
    """The share of environment pairs in which a baseline supports each edge."""
    variables = [name for name in data.columns if name != env]
    pairs, votes = list(combinations(data[env].unique(), 2)), Counter()
    for pair, target in product(pairs, variables):
        part = data[data[env].isin(pair)]
        res = method.from_formula(f"{target} ~ .", part, env, env_weights="equal").fit(**options)
        votes.update((source, target) for source in res.selected if abs(res.params[source]) > 0.01)
    return {edge: n / len(pairs) for edge, n in votes.items()}


def counts(found, truth):
    found = (
        set(zip(found.edges["source"], found.edges["target"], strict=True))
        if hasattr(found, "edges")
        else set(found)
    )
    return len(found & set(truth)), len(found), len(truth)


def comparison(seed):
    sim = network(seed)
    found = {
        "graph": iqreg.discover(sim.data, "env", progress=False),
        "votes": iqreg.discover(sim.data, "env", method="votes", progress=False),
        "KS-IQR": iqreg.discover(sim.data, "env", estimator="ks-iqr", progress=False),
        # The paper's rule for EILLS: half of the pairs. For ICP: any pair, or all at once.
        "EILLS": [e for e, share in pairwise(sim.data, "env", EILLS).items() if share >= 0.5],
        "ICP, any pair": list(pairwise(sim.data, "env", ICP, alpha=0.01)),
        "ICP, all at once": [
            (source, target)
            for target in sim.data.columns[:-1]
            for source in ICP.from_formula(f"{target} ~ .", sim.data, "env").fit().selected
        ],
    }
    return {name: counts(edges, sim.edges) for name, edges in found.items()}


def thresholds(seed):
    sim = network(seed + 1_000_000)
    net = iqreg.discover(sim.data, "env", method="votes", progress=False)
    grid = product((True, False), (0.8, 0.9, 1.0), (0.4, 0.5, 0.6, 0.7, 0.8))
    return {
        f"orient={orient}, {a}, {b}": counts(
            replace(net, orient=orient, thresholds=(a, b)), sim.edges
        )
        for orient, a, b in grid
    }


def gies_edges(data, env, targets):
    """Its arrows, and its links without a direction."""
    import gies

    names, parts = [name for name in data if name != env], dict(list(data.groupby(env)))
    hit = [[names.index(name) for name in np.atleast_1d(targets.get(e) or [])] for e in parts]
    found = gies.fit_bic([part[names].to_numpy(float) for part in parts.values()], hit)[0] != 0
    return [
        [(names[i], names[j]) for i, j in np.argwhere(a)]
        for a in (found & ~found.T, found & found.T)
    ]


def gies_scores(data, env, targets, truth):
    arrows, links = gies_edges(data, env, targets)
    anyway = score_edges(map(frozenset, arrows + links), map(frozenset, truth))
    return {**score_edges(arrows, truth)[:3], "f1 of links": anyway["f1"]}


def own_scores(net, truth):
    return {**net.score(truth)[:3], "f1 of links": net.score(truth, directed=False)["f1"]}


SIZES = {  # the network, a change to its columns, and the share of the runs
    "10 variables, 4 environments": ({"p": 10, "n_env": 4}, None, 1),
    "the same, t(3) noise": ({"p": 10, "n_env": 4, "df": 3}, None, 1),
    "the same, log-normal columns": ({"p": 10, "n_env": 4}, lambda v: np.exp(v / v.std()), 1),
    "10 variables, 2 environments": ({"p": 10, "n_env": 2}, None, 1),
    "30 variables, 10 environments": ({"p": 30, "n_env": 10}, None, 0.25),
}


def with_wild_cells(data, rng, share=0.001):
    values = data.drop(columns="env")
    return values.mask(rng.random(values.shape) < share, 999).assign(env=data["env"])


def beside_gies(seed, name):
    shape, change, _ = SIZES[name]
    sim = make_random_network(500, **shape, random_state=seed)
    data = sim.data.assign(**{x: change(sim.data[x]) for x in sim.data.columns[:-1] if change})

    def f1(rows=data, **known):
        net = iqreg.discover(rows, "env", taus=[0.5], progress=False, **known)
        return net.score(sim.edges)["f1"]

    seconds, net = timed(lambda: iqreg.discover(data, "env", progress=False))
    theirs, peer = timed(lambda: gies_scores(data, "env", sim.targets, sim.edges))
    hit = [(e, name) for e, names in sim.targets.items() for name in names]
    found, rest = net.disturbed.stack(), {child for _, child in sim.edges}
    return own_scores(net, sim.edges) | {
        "unchecked": (net.edges["basis"] == "unchecked").any(),
        "targets": f1(targets=sim.targets),
        "roots first": f1(order=[set(net.variables) - rest, rest]),
        "wild cells": f1(with_wild_cells(data, np.random.default_rng(seed))),
        "f1 of the targets": score_edges(found.index[found], hit)["f1"],
        "GIES f1": peer["f1"],
        "seconds": seconds,
        "GIES seconds": theirs,
    }


def in_time(case, seed, subsets=8):
    """Arrows between tiers in time, with no order given: in a table and random parts of it."""
    package, table, _, tiers = public_tables.IN_TIME_ORDER[case[0]]
    data, _ = settings.beside_data("real_tables").load(package, table, tiers, case[1])
    tier = {name: i for i, names in enumerate(tiers.split("|")) for name in names.split()}
    rng, parts, labels = np.random.default_rng(seed), [data], data["env"].unique()
    for k in range(subsets):
        columns = rng.permutation(list(tier))[: rng.integers(2, 6)]
        sites = rng.permutation(labels)[: 4 + k if k % 2 else None]
        parts.append(data.loc[data["env"].isin(sites), [*columns, "env"]])
    edges = pd.concat([iqreg.discover(p, "env", taus=[0.5], progress=False).edges for p in parts])
    back, warned = edges["source"].map(tier) > edges["target"].map(tier), edges["basis"] != "data"
    return {
        "tables": len(parts),
        "warned": warned.sum(),
        "of those, backwards": (back & warned).sum(),
        "not warned": (~warned).sum(),
        "of these, backwards": (back & ~warned).sum(),
    }


def later(table):
    """Factors of up to four levels are dummies."""
    data, formula = settings.beside_data("real_tables").load(*table)
    response, last = (
        next(w for w in re.findall(r"\w+", part) if w in data)
        for part in (formula, formula.split()[-1])
    )
    kept = [
        c for c in data.drop(columns="env") if data[c].dtype.kind in "if" or data[c].nunique() <= 4
    ]
    net = iqreg.discover(
        pd.get_dummies(data[kept], drop_first=True, dtype=float), data["env"], progress=False
    )
    arrows, links = (
        set(map(tuple, part.iloc[:, :2].to_numpy())) for part in (net.edges, net.undirected)
    )
    return {
        "backwards": (last, response) in arrows,
        "unwarned arrows": (net.edges["basis"] == "data").sum(),
        "forwards": (response, last) in arrows,
        "undirected": bool({(last, response), (response, last)} & links),
    }


def scores(table):
    """Precision, recall and F1 over the edges of all networks."""
    totals = {name: pd.DataFrame(column.tolist()).sum() for name, column in table.items()}
    hits, found, true = (pd.DataFrame(totals).iloc[i] for i in range(3))
    return {"precision": hits / found, "recall": hits / true, "F1": 2 * hits / (found + true)}


if __name__ == "__main__":
    args = arguments(__doc__, 36, ["gies", "later", "time", "comparison", "thresholds"])
    if "gies" in args.only:
        runs = {
            name: args.seeds[: max(int(s[2] * len(args.seeds)), 1)] for name, s in SIZES.items()
        }
        table = {name: replicate(beside_gies, seeds, name).mean() for name, seeds in runs.items()}
        show(f"{len(args.seeds)} networks", pd.DataFrame(table).T)
    if "later" in args.only:
        first = settings.beside_data("real_tables").WITH_LATER
        for listed in (first, public_tables.MORE_WITH_LATER, public_tables.UNSEEN_WITH_LATER):
            table = replicate(later, listed.values()).set_axis(list(listed))
            show(
                "The link with the later column", pd.concat([table, table.sum().to_frame("all").T])
            )
    if "time" in args.only:
        listed = public_tables.IN_TIME_ORDER.items()
        cases = [(name, env) for name, table in listed for env in table[2].split()]
        show("Arrows in real tables", [replicate(in_time, cases, args.seed).sum()])
    for part in (comparison, thresholds):
        if part.__name__ in args.only:
            show(f"{len(args.seeds)} networks", scores(replicate(part, args.seeds)))
