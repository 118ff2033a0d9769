"""Table 1 of Fu and Jiang: the Sachs network, its scores, and the time that it takes."""

from itertools import combinations

import numpy as np
import pandas as pd
import recipe
from common import DATA, OUTPUT, arguments, real_data, replicate, show, timed
from networks import gies_scores, own_scores, pairwise

import iqreg
from iqreg.baselines import EILLS
from iqreg.datasets.sachs import PROTEINS
from iqreg.discovery.network import score_edges

PROTOCOL = {"estimator": "ks-iqr", "gamma": 20, "bandwidth": 0.1}
TARGETS = {
    "cd3cd28_aktinhib": "AKT",
    "cd3cd28_g0076": "PKC",
    "cd3cd28_psitect": "PIP2",
    "cd3cd28_u0126": "MEK",
    "cd3cd28_ly": "PIP3",
    "pma": "PKC",
    "b2camp": "PKA",
}
PARTS = ["protocol", "graph", "others", "optimum"]


def cells():
    return real_data("sachs.csv").query("condition != 'cd3cd28icam2'")


def standardised(data):
    scaled = data.groupby("condition")[list(PROTEINS)].transform(
        lambda v: (v - v.mean()) / v.std(ddof=0)
    )
    return scaled.assign(condition=data["condition"])


def random_problem(rng, data):
    pair = rng.choice(data["condition"].unique(), 2, replace=False)
    return data[data["condition"].isin(pair)], rng.choice(PROTEINS), rng.integers(1, 10) / 10


class MultiStart:
    """Every set by L-BFGS-B and by Newton's method, each from zero and the pooled fit."""

    def search(self, problem):
        iqreg.Enumerate().search(problem)
        published = dict(problem.solved)
        for terms in published:
            for start in (problem.pooled(terms, None).beta, problem.scaled.zeros()):
                problem.retry(terms, start)
        return True


def optimum(seed):
    pair, response, tau = random_problem(np.random.default_rng(seed), standardised(cells()))
    model = iqreg.InvariantQuantReg.from_formula(
        f"{response} ~ .", pair, "condition", env_weights="equal"
    )
    ours, theirs = (
        model.fit(tau, optimizer=optimizer, progress=False, **PROTOCOL).objective
        for optimizer in ("branch-and-bound", MultiStart())
    )
    return {"reaches it": ours < theirs + 1e-6, "beats it": ours < theirs - 1e-6}


def edge_set(table):
    return set(zip(table["source"], table["target"], strict=True))


def protocol(data, published, taus, problems):
    options = {"env_weights": "equal", "standardize": "within", "n_jobs": 2, "progress": False}
    seconds, net = timed(
        lambda: iqreg.discover(data, "condition", taus=taus, **PROTOCOL, **options)
    )
    rng, scaled, times = np.random.default_rng(0), standardised(data), []
    for _ in range(problems):
        pair, response, tau = random_problem(rng, scaled)
        blocks = recipe.blocks_of(pair, response, "condition")
        times.append(recipe.seconds_per_fit(blocks, tau, 20, 0.1, 2, rng))
    theirs = np.mean(times) * net.n_fits
    show(
        "Time",
        [
            {
                "fits": net.n_fits,
                "iqreg s": seconds,
                "recipe hours": theirs / 3600,
                "ratio": theirs / seconds,
            }
        ],
    )
    found = edge_set(net.edges)
    print(f"\n{len(found & published)} of the paper's {len(published)} edges")
    print("missing:", sorted(published - found), "\nothers:", sorted(found - published))
    OUTPUT.mkdir(exist_ok=True)
    net.frequencies.to_csv(OUTPUT / "sachs_frequencies.csv", index=False)
    net.plot().savefig(OUTPUT / "sachs.png", dpi=110)
    return found


def others(data):
    found = {
        "EILLS, redone": {
            e
            for e, share in pairwise(standardised(data), "condition", EILLS).items()
            if share >= 0.5
        }
    }
    net = iqreg.discover(
        data, "condition", method="votes", standardize="within", n_jobs=2, progress=False
    )
    return found | {"adaptive votes": edge_set(net.edges)}


def graphs(data, truth):
    logs = data.assign(**{name: np.log(data[name]) for name in PROTEINS})
    known = {k: v for k, v in TARGETS.items() if k in set(data["condition"])}
    # Psitectorigenin lowers the amount of PIP2. The other reagents act on a protein's activity.
    kinds = {"targets": {"cd3cd28": None}, "activity_targets": {}}
    for condition, protein in known.items():
        kinds["targets" if protein == "PIP2" else "activity_targets"][condition] = protein
    runs = {
        "as measured": (data, {}),
        "on logs": (logs, {}),
        "on logs, with targets": (logs, {"targets": known}),
        "as measured, with activity targets": (data, kinds),
        "on logs, with activity targets": (logs, kinds),
    }
    table = {
        label: own_scores(iqreg.discover(rows, "condition", progress=False, **given), truth)
        for label, (rows, given) in runs.items()
    }
    table["GIES on logs, with targets"] = gies_scores(logs, "condition", known, truth)
    show("The default, against the consensus network", pd.DataFrame(table).T)


if __name__ == "__main__":
    args = arguments(__doc__, 40, PARTS)
    data = cells()
    if args.quick:
        data = data[data["condition"].isin(next(combinations(data["condition"].unique(), 3)))]
    table = pd.read_csv(DATA.parent / "reference" / "sachs_published_edges.csv")
    columns = {name: edge_set(table[table[name] == 1]) for name in table.columns[2:-1]}
    if "protocol" in args.only:
        taus, problems = ([0.5], 5) if args.quick else (None, 200)
        columns["KS-IQR, redone"] = protocol(data, columns["KS-IQR"], taus, problems)
    if "graph" in args.only:
        graphs(data, columns["Sachs-a"])
    if "others" in args.only:
        columns |= others(data)
    scores = {name: score_edges(edges, columns["Sachs-a"]) for name, edges in columns.items()}
    show("Against the consensus network (Sachs-a)", pd.DataFrame(scores).T)
    if "optimum" in args.only:
        title = f"Branch and bound against multi-start enumeration, {len(args.seeds)} problems"
        show(title, {"share": replicate(optimum, args.seeds).mean()})
