"""Selection in worlds with the flaws of real tables, and what each part of the rule buys."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import arguments, model_of, real_data, replicate, show, timed
from real_data import FILES
from real_data import model as ordinary

from iqreg import InvariantQuantReg
from iqreg.datasets import make_model1, make_world
from iqreg.datasets.light_tunnel import LAMPS, SENSORS

WORLDS = {
    "drift": False,
    "many drifting sites": False,
    "curved": False,
    "one odd site": False,
    "levels": True,
    "two sites, drift": False,
    "everything": True,
}


def run(seed, name, factor=1):
    rows = {"two sites, drift": 10_000, "many drifting sites": 100}.get(name, 3000)
    sim = make_world(name, n=factor * rows, random_state=seed)
    res = model_of(sim, env_intercepts=WORLDS[name]).fit(progress=False)
    return {
        "exactly the causes": res.selected == sim.causes,
        "set aside": bool(res.set_aside),
        "verdict none": res.verdict == "none",
    }


def wide(seed, p):
    sim = make_world("p over n", p=p, random_state=seed)
    seconds, res = timed(lambda: model_of(sim).fit(progress=False))
    return {"exactly the causes": res.selected == sim.causes, "seconds": seconds}


def disturbed_proxies(seed):
    """Eight sites with drift. In two of them, one accurate proxy of y reads half as high."""
    rng, site = np.random.default_rng(seed), np.arange(8000) // 1000
    x = rng.normal(rng.normal(0, 0.5, (2, 8))[:, site], 1)
    y = 2 * x[0] + x[1] + rng.normal(0, 0.15, 8)[site] + rng.normal(size=8000)
    data = pd.DataFrame({"x1": x[0], "x2": x[1], "y": y, "env": site})
    for e in range(2):
        data[f"proxy{e}"] = (y + 8 + rng.normal(0, 0.5, 8000)) * np.where(site == e, 0.5, 1)
    return data, ["x1", "x2"], 0.5, False


def weak_cause(seed):
    """A weak cause beside an accurate effect of y, whose link differs."""
    rng, site = np.random.default_rng(seed), np.arange(3000) % 3
    x = rng.normal(site - 1, 1)
    y = 0.3 * x + rng.normal(size=3000)
    child = (0.6 + site / 2) * y + rng.normal(0, 0.3, 3000)
    return pd.DataFrame({"x": x, "child": child, "y": y, "env": site}), ["x"], 0.5, False


def varying_causes(seed):
    """Two strong causes whose slopes vary a lot, and a weak steady one. All should stay."""
    rng, site = np.random.default_rng(seed), np.arange(3000) % 6
    x = rng.normal(size=(3, 3000))
    y = (
        np.sum(rng.normal(1, 0.5, (2, 6))[:, site] * x[:2], axis=0)
        + 0.4 * x[2]
        + rng.normal(size=3000)
    )
    return (
        pd.DataFrame(x.T, columns=["x1", "x2", "x3"]).assign(y=y, env=site),
        ["x1", "x2", "x3"],
        0.5,
        True,
    )


def uneven_noise(seed):
    """Half of the rows are 30 times noisier, which raises their 0.9 quantile."""
    rng, site = np.random.default_rng(seed), np.arange(1500) % 3
    g, x = rng.integers(2, size=1500), rng.normal(site, 1)
    y = x + rng.normal(size=1500) * (1 + 29 * g)
    child = (0.5 + site / 2) * y + rng.normal(size=1500) * (1 + 29 * g)
    data = pd.DataFrame({"x": x, "g": g, "child": child, "idle": rng.normal(size=1500)})
    return data.assign(y=y, env=site), ["x", "g"], 0.9, False


def simulated(make, tau, levels, seed):
    sim = make(random_state=seed)
    return sim.data, sim.causes, tau, levels


SETTINGS = {
    "Model 1": partial(simulated, partial(make_model1, 500), 0.5, False),
    "Model 1, tau 0.9": partial(simulated, partial(make_model1, 500), 0.9, False),
    "4 x 100": partial(simulated, partial(make_world, "exact", n=100, n_env=4), 0.5, False),
    "drift": partial(simulated, partial(make_world, "drift", n=1500), 0.5, False),
    "two sites": partial(simulated, partial(make_world, "two sites, drift", n=4000), 0.5, False),
    "proxies": disturbed_proxies,
    "weak cause": weak_cause,
    "uneven": uneven_noise,
    "varying": varying_causes,
}
PARTS = {
    "the whole rule": ("iqreg.estimators.rule.WARY", True),
    "drift within noise counts in full": ("iqreg.estimators.rule.CLEAR", 0.0),
    "drift within noise does not count": ("iqreg.estimators.rule.GENTLE", 0.0),
    "drift is measured on signs alone": ("iqreg.inference.invariance.SMOOTHING", 0.0),
    "noisy rows weigh as much": ("iqreg.estimators.rule.WEIGHTED", 0.0),
    "no charge per term": ("iqreg.estimators.rule.CHARGE", 0.0),
    "unequal spread does not count": ("iqreg.estimators.rule.UNEVEN", 0.0),
    "a set may explain little": ("iqreg.estimators.rule.KEPT", -np.inf),
    "no set may explain little": ("iqreg.estimators.rule.CLEAN", 1.0),
    "no need to be steadier": ("iqreg.estimators.rule.STEADIER", np.inf),
    "pruning ignores the drift": ("iqreg.estimators.rule.WARY", False),
    "any odd environment goes": ("iqreg.estimators.odd._needed", lambda trial, other: trial.aside),
}


def without_part(seed, part):
    row = {}
    with mock.patch(*PARTS[part]):
        for label, make in SETTINGS.items():
            data, expected, tau, levels = make(seed)
            model = InvariantQuantReg.from_formula("y ~ .", data, "env", env_intercepts=levels)
            row[label] = model.fit(tau, progress=False).selected == expected
    return row


def small_model(seed):
    row, sim = {}, make_model1(200, random_state=seed)
    for part in ("the whole rule", "drift within noise counts in full", "no charge per term"):
        with mock.patch(*PARTS[part]):
            row[part] = model_of(sim).fit(progress=False).selected == sim.causes
    return row


def on_real_tables():
    """The two parts that guard against what the simulations lack."""
    tunnel = real_data("light_tunnel.csv.gz")
    tunnel, table = tunnel[~tunnel["env"].str.endswith("_strong")], {}
    for part in ("the whole rule", "no need to be steadier", "any odd environment goes"):
        with mock.patch(*PARTS[part]):
            fits = [
                InvariantQuantReg.from_formula(
                    f"{s} ~ .", tunnel[tunnel["env"] != f"t_{s}_weak"], "env"
                ).fit(progress=False)
                for s in SENSORS
            ]
            prices = [
                (1 - m.fit(tau, progress=False).prsquared) / (1 - m.fit(tau, gamma=0).prsquared) - 1
                for m in (ordinary(name, levels) for name in FILES for levels in (False, True))
                for tau in (0.5, 0.9)
            ]
        table[part] = {
            "sensors with all lamps": sum(set(LAMPS) <= set(f.selected) for f in fits),
            "worst loss above pooled": max(prices),
        }
    return pd.DataFrame(table).T


if __name__ == "__main__":
    args = arguments(__doc__, 100, ["worlds", "rows", "wide", "rule", "guards"])
    few = args.seeds[: max(2, len(args.seeds) * 2 // 5)]
    if "worlds" in args.only:
        show(
            f"{len(args.seeds)} runs",
            pd.DataFrame({w: replicate(run, args.seeds, w).mean() for w in WORLDS}).T,
        )
    if "rows" in args.only:
        table = {
            w: {f"{k} x rows": replicate(run, few, w, k).iloc[:, 0].mean() for k in (1, 10)}
            for w in WORLDS
        }
        show(f"Exactly the causes, {len(few)} runs", pd.DataFrame(table).T)
    if "wide" in args.only:
        runs = {500: args.seeds, 5000: args.seeds[: max(2, len(args.seeds) // 5)]}
        show(
            "4 sites of 100 rows",
            {f"p = {p}, {len(s)} runs": replicate(wide, s, p).mean() for p, s in runs.items()},
        )
    if "rule" in args.only:
        table = {part: replicate(without_part, args.seeds, part).mean() for part in PARTS}
        show(f"The right set, {len(args.seeds)} runs", pd.DataFrame(table).T)
    if "guards" in args.only:
        seeds = range(args.seed, args.seed + 3 * len(args.seeds))
        show(
            f"Model 1, n = 200, {len(seeds)} runs", {"exact": replicate(small_model, seeds).mean()}
        )
        show("The tunnel; and wages, air and bikes", on_real_tables())
