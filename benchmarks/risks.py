"""Coverage of model.effect's risk differences and ratios, and the size of its tests."""

import numpy as np
import pandas as pd
from common import arguments, replicate, show
from scipy import special

from iqreg import InvariantQuantReg

DESIGNS = {  # sites, rows in each, and what else is special
    "4 x 500": (4, 500, ""),
    "15 x 60": (15, 60, ""),
    "60 x 12": (60, 12, ""),
    "400 pairs": (400, 2, ""),
    "25 unequal sites": (25, 60, "unequal"),
    "30 x 100, confounded": (30, 100, "confounded"),
    "4 x 500, randomised whole": (4, 500, "whole"),
    "12 x 80, randomised whole": (12, 80, "whole"),
    "60 x 12, randomised whole": (60, 12, "whole"),
    "15 x 60, censored": (15, 60, "censored"),
    "60 x 12, censored": (60, 12, "censored"),
}
RISKS = (0.03, 0.15, 0.5)
CASES = {"no effect": (0.0, 0.0), "it varies": (0.5, 0.4)}  # the log odds ratios' mean and spread
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def site_risks(rng, count, risk, case):
    """Each site's log odds in the two arms, and its risks averaged over the adjuster."""
    level = special.logit(risk) + rng.normal(0, 0.5, count)
    odds = np.array([level, level + rng.normal(*CASES[case], count)])
    return odds, special.expit(odds[..., None] + 0.7 * NODES) @ WEIGHTS / WEIGHTS.sum()


def fitted(rng, design, odds):
    count, rows, kind = DESIGNS[design]
    sizes = 4 + rng.geometric(1 / rows, count) if kind == "unequal" else np.full(count, rows)
    site = np.repeat(np.arange(count), sizes)
    z, v = rng.standard_normal((2, len(site)))
    x = {"whole": site % 2, "confounded": z + v > 0.7, "unequal": v > 0.4}.get(kind)
    x = np.arange(len(site)) % 2 if x is None else 1 * x
    time = rng.exponential(
        1 / -np.log(special.expit(-odds[x, site] - 0.7 * z))
    )  # the event is time < 1
    if kind != "censored":
        data = {"y": time < 1, "x": x, "z": z}
        return InvariantQuantReg.from_formula("y ~ x + z", data, site).effect("x")
    end = rng.uniform(0, rng.uniform(0.8, 3, count)[site] * (1 + x / 2))
    data = {"time": np.minimum(time, end), "event": time < end, "x": x, "z": z}
    model = InvariantQuantReg.from_formula("Surv(time, event) ~ x + z", data, site)
    return model.effect("x", above=[1])


def run(seed, design, risk, case, others):
    """``others`` are the risks at very many such sites."""
    rng = np.random.default_rng([seed, *f"{design} {risk} {case}".encode()])
    odds, risks = site_risks(rng, DESIGNS[design][0], risk, case)
    if DESIGNS[design][2] == "censored":  # the effect is on survival
        risks, others = 1 - risks, 1 - others
    found = fitted(rng, design, odds)
    row, differences = found.table.iloc[0], others[1] - others[0]

    def covers(name, truth):
        low, high = row[f"{name}lower"], row[f"{name}upper"]
        return np.nan if np.isnan(low) else np.mean((low <= truth) & (truth <= high))

    tests = found.tests.iloc[0].drop("same at every threshold")
    return {
        "effect": covers("", differences.mean()),
        "ratio": covers("ratio_", others[1].mean() / others[0].mean()),
        "here": covers("here_", found.sites["weight"].to_numpy() @ (risks[1] - risks[0])),
        "between_sd": covers("between_sd_", differences.std()),
        "new site": covers("new_site_", differences),
        "bias / error": (row["effect"] - differences.mean()) / row["std_err"],
    } | {f"rejects {name}": np.nan if np.isnan(p) else float(p < 0.05) for name, p in tests.items()}


if __name__ == "__main__":
    args = arguments(__doc__, 400, match=True)
    keys = [(d, risk, case) for case in CASES for d in DESIGNS if args.match in d for risk in RISKS]
    others = {key: site_risks(np.random.default_rng(0), 20_000, *key[1:])[1] for key in keys}
    table = pd.DataFrame({k: replicate(run, args.seeds, *k, others[k]).mean() for k in keys}).T
    show(f"Coverage, and the share rejected at 5%, in {len(args.seeds)} runs", table)
