"""The light tunnel: each sensor's causes, the loss under unseen experiments, and the graph."""

import numpy as np
import pandas as pd
from common import DATA, arguments, replicate, show
from networks import gies_scores, own_scores

import iqreg
from iqreg.core.kernels import check_loss
from iqreg.datasets.light_tunnel import EDGES, LAMPS, SENSORS, load_light_tunnel

TAUS = (0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75)


def sensor(case, data):
    name, tau = case

    def fit(formula, rows, **options):
        return iqreg.InvariantQuantReg.from_formula(formula, rows, "env").fit(
            tau, progress=False, **options
        )

    def worst_loss(res):
        tests = (data[data["env"] == f"t_{other}_strong"] for other in SENSORS if other != name)
        return max(check_loss((t[name] - res.predict(t)).to_numpy(), tau).mean() for t in tests)

    mild = data[~data["env"].str.endswith("_strong")]
    train = mild[mild["env"] != f"t_{name}_weak"]
    lamps_alone = mild[~mild["env"].str.startswith("t_")]
    res, lamps = (
        fit(f"{name} ~ .", train),
        worst_loss(fit(f"{name} ~ {'+'.join(LAMPS)}", train, gamma=0)),
    )
    row = {
        "another sensor": not set(SENSORS).isdisjoint(res.selected),
        "a false cause": any((term, name) not in EDGES for term in res.causes),
        "lamps confirmed": np.isin(LAMPS, res.causes).mean(),
        "lamps tested": np.isin(LAMPS, res.tested_causes).mean(),
        "loss": worst_loss(res) / lamps,
    }
    if tau != 0.5:
        return row
    return row | {
        "selected": " ".join(res.selected),
        "causes": " ".join(res.causes),
        "causes, lamp experiments alone": " ".join(fit(f"{name} ~ .", lamps_alone).causes),
        "drift": res.drift,
        "with all terms": res.pooled_drift,
        "pooled loss": worst_loss(fit(f"{name} ~ .", train, gamma=0)) / lamps,
        "aside, with its own _weak": " ".join(fit(f"{name} ~ .", mild).set_aside),
    }


if __name__ == "__main__":
    arguments(__doc__, 1)
    copy = DATA / "light_tunnel.csv.gz"
    data = load_light_tunnel(copy if copy.exists() else None)
    cases = pd.MultiIndex.from_product([SENSORS, TAUS])
    fits = replicate(sensor, cases, data).set_index(cases)
    show(f"{len(fits)} fits", fits.dropna(axis=1).astype(float).agg(["mean", "max"]))
    table = fits.xs(0.5, level=1)
    show("At the median. Losses are over that of the fit on the lamps", table)
    show("Mean", [table[["loss", "pooled loss"]].mean()])
    mild = data[~data["env"].str.endswith("_strong")]
    known = {f"t_{name}_weak": name for name in SENSORS} | {f"{lamp}_mid": lamp for lamp in LAMPS}
    known |= {f"t_{name}_strong": name for name in SENSORS} | {"reference": None}
    lamps = data[~data["env"].str.startswith("t_")]
    for name, rows in (("lamps alone", lamps), ("without the strong", mild), ("all", data)):
        targets = {env: hit for env, hit in known.items() if env in set(rows["env"])}
        table = {
            label: own_scores(iqreg.discover(rows, "env", targets=given, progress=False), EDGES)
            for label, given in (("no targets", None), ("targets", targets))
        }
        show(
            f"discover, {name}",
            pd.DataFrame(table | {"GIES": gies_scores(rows, "env", targets, EDGES)}).T,
        )
