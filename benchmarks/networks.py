"""Discovery on simulated networks with interventions, beside EILLS and ICP.

With --only thresholds it prints the grid from which the adaptive defaults were chosen, on
seeds apart from those that the comparison uses.
"""

from collections import Counter
from dataclasses import replace
from itertools import combinations, product

import pandas as pd
from common import arguments, replicate, show

import iqreg
from iqreg.baselines import EILLS, ICP
from iqreg.datasets import make_random_network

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
        "adaptive": iqreg.discover(sim.data, "env", progress=False),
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
    net = iqreg.discover(sim.data, "env", progress=False)
    grid = product((True, False), (0.8, 0.9, 1.0), (0.4, 0.5, 0.6, 0.7, 0.8))
    return {
        f"orient={orient}, {a}, {b}": counts(
            replace(net, orient=orient, thresholds=(a, b)), sim.edges
        )
        for orient, a, b in grid
    }


def scores(table):
    """Precision, recall and F1 over the edges of all networks."""
    totals = {name: pd.DataFrame(column.tolist()).sum() for name, column in table.items()}
    hits, found, true = (pd.DataFrame(totals).iloc[i] for i in range(3))
    return {"precision": hits / found, "recall": hits / true, "F1": 2 * hits / (found + true)}


if __name__ == "__main__":
    args = arguments(__doc__, 36, ["comparison", "thresholds"])
    for part in (comparison, thresholds):
        if part.__name__ in args.only:
            show(f"{len(args.seeds)} networks", scores(replicate(part, args.seeds)))
