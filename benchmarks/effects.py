"""Coverage of model.effect's intervals and bands, and the size and power of its tests."""

import numpy as np
import pandas as pd
from common import arguments, replicate, show

from iqreg import InvariantQuantReg

TAUS = [0.1, 0.5, 0.9]
DESIGNS = {  # sites, rows in each, and what else is special
    "5 x 200": (5, 200, ""),
    "40 x 30": (40, 30, ""),
    "20 x 100, whole numbers": (20, 100, "whole"),
    "30 x 40, cluster-randomised": (30, 40, "cluster"),
    "12 x 80, cluster-randomised": (12, 80, "cluster"),
    "30 unequal sites, skewed, confounded": (30, 50, "hard"),
}
CASES = {"no effect": (0.0, 0.0), "it varies": (0.5, 0.5)}  # the effects' mean and spread


def run(seed, design, case):
    (count, rows, kind), (mean, spread) = DESIGNS[design], CASES[case]
    rng = np.random.default_rng([seed, *f"{design} {case}".encode()])
    sizes = 4 + rng.geometric(1 / rows, count) if kind == "hard" else np.full(count, rows)
    site = np.repeat(np.arange(count), sizes)
    z, u, v = rng.standard_normal((3, len(site)))
    x = {"cluster": site % 2 == 0, "hard": z + v > 0.7}.get(kind, v > 0)
    effects, scale = rng.normal(mean, spread, count), 2.0 if kind == "whole" else 1.0
    y = (
        rng.normal(0, 0.5, count)[site]
        + effects[site] * x
        + z
        + (np.exp(u) if kind == "hard" else scale * u)
    )
    data = {"y": y.round() if kind == "whole" else y, "x": 1.0 * x, "z": z}
    found = InvariantQuantReg.from_formula("y ~ x + z", data, site).effect("x", TAUS)
    table, tests = found.table.droplevel(1), found.tests.iloc[0] < 0.05

    def covers(name, truth):
        low, high = table[f"{name}lower"], table[f"{name}upper"]
        return ((low <= truth) & (truth <= high)).where(low.notna()).astype(float)

    here = found.sites.loc[0.5]["weight"].to_numpy() @ effects
    by_tau = {
        "effect": covers("", mean),
        "here": covers("here_", here),
        "between_sd": covers("between_sd_", spread),
        "new site": np.mean([covers("new_site_", e) for e in rng.normal(mean, spread, 20)], axis=0),
    }
    row = {
        (name, tau): x for name, each in by_tau.items() for tau, x in zip(TAUS, each, strict=True)
    }
    row["band", ""] = covers("band_", mean).min()
    return row | {("rejects", name): value for name, value in tests.items()}


if __name__ == "__main__":
    args = arguments(__doc__, 400, match=True)
    keys = [(design, case) for design in DESIGNS if args.match in design for case in CASES]
    table = pd.DataFrame({key: replicate(run, args.seeds, *key).mean() for key in keys}).T
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    show(f"Coverage, {len(args.seeds)} runs", table.drop(columns="rejects", level=0))
    show("Share rejected at 5%", table["rejects"])
