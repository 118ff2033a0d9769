"""The simulated worlds and real tables on which the selection is judged.

Each setting maps a seed to a model, its true causes and the quantile. Other people's simulators
and the lists of real tables are in ``outside_worlds.py`` and ``real_tables.py``, beside the data.
"""

import importlib
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import DATA

from iqreg import InvariantQuantReg
from iqreg.datasets import make_model1, make_random_scm, make_world


def beside_data(name):
    if not (DATA.parent / f"{name}.py").exists():
        raise SystemExit(f"{name}.py is not in {DATA.parent}; set IQREG_DATA to the data folder.")
    sys.path.append(str(DATA.parent))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.pop()


def _setting(data, causes, tau=0.5, levels=False):
    return InvariantQuantReg.from_formula("y ~ .", data, "env", env_intercepts=levels), causes, tau


def _conformity_scores(name, seed):
    return _setting(*beside_data("outside_worlds").WORLDS[name](seed))


def outside():
    return {
        name: partial(_conformity_scores, name) for name in beside_data("outside_worlds").WORLDS
    }


def spread_cause(seed):
    data, causes = beside_data("stress_worlds").spread_cause(seed)
    return _setting(data, causes, data.attrs["tau"], False)


def simulated(make, seed, tau=0.5, levels=False):
    sim = make(random_state=seed)
    return _setting(sim.data, sim.causes, tau, levels)


EXACT = {
    "Model 1, n = 500, tau 0.5": partial(simulated, partial(make_model1, 500)),
    "Model 1, n = 500, tau 0.9": partial(simulated, partial(make_model1, 500), tau=0.9),
    "Model 1, n = 200": partial(simulated, partial(make_model1, 200)),
    "Model 1 heavy-tailed, n = 500": partial(simulated, partial(make_model1, 500, case="ii")),
    "Random, p = 12, n = 500": partial(simulated, partial(make_random_scm, 500)),
    "Random, t(2), 4 x 300": partial(simulated, partial(make_random_scm, 300, n_env=4, df=2)),
}
INTERCEPTS = {
    "drift": False,
    "many drifting sites": False,
    "curved": False,
    "one odd site": False,
    "levels": True,
    "two sites, drift": False,
    "everything": True,
}
FLAWED = {
    name: partial(simulated, partial(make_world, name), levels=levels)
    for name, levels in INTERCEPTS.items()
}


def disturbed_proxies(seed):
    """Eight sites with drift. In two of them, one accurate proxy of y reads half as high."""
    rng, site = np.random.default_rng(seed), np.arange(8000) // 1000
    x = rng.normal(rng.normal(0, 0.5, (2, 8))[:, site], 1)
    y = 2 * x[0] + x[1] + rng.normal(0, 0.15, 8)[site] + rng.normal(size=8000)
    data = pd.DataFrame({"x1": x[0], "x2": x[1], "y": y, "env": site})
    for e in range(2):
        data[f"proxy{e}"] = (y + 8 + rng.normal(0, 0.5, 8000)) * np.where(site == e, 0.5, 1)
    return _setting(data, ["x1", "x2"])


def weak_cause(seed):
    """A weak cause beside an accurate effect of y, whose link differs."""
    rng, site = np.random.default_rng(seed), np.arange(3000) % 3
    x = rng.normal(site - 1, 1)
    y = 0.3 * x + rng.normal(size=3000)
    child = (0.6 + site / 2) * y + rng.normal(0, 0.3, 3000)
    return _setting(pd.DataFrame({"x": x, "child": child, "y": y, "env": site}), ["x"])


def varying_causes(seed):
    """Two strong causes whose slopes vary a lot, and a weak steady one. All should stay."""
    rng, site = np.random.default_rng(seed), np.arange(3000) % 6
    x, slopes = rng.normal(size=(3, 3000)), rng.normal(1, 0.5, (2, 6))[:, site]
    y = np.sum(slopes * x[:2], axis=0) + 0.4 * x[2] + rng.normal(size=3000)
    data = pd.DataFrame(x.T, columns=["x1", "x2", "x3"]).assign(y=y, env=site)
    return _setting(data, ["x1", "x2", "x3"], levels=seed % 2 == 1)


def uneven_rows(seed):
    """Half of the rows are 30 times noisier, which raises their 0.9 quantile."""
    rng, site = np.random.default_rng(seed), np.arange(1500) % 3
    g, x = rng.integers(2, size=1500), rng.normal(site, 1)
    y = x + rng.normal(size=1500) * (1 + 29 * g)
    child = (0.5 + site / 2) * y + rng.normal(size=1500) * (1 + 29 * g)
    data = pd.DataFrame({"x": x, "g": g, "child": child, "idle": rng.normal(size=1500)})
    return _setting(data.assign(y=y, env=site), ["x", "g"], 0.9)


def uneven_sites(seed):
    """The noise of y differs fivefold between four sites, beside two accurate effects of it."""
    rng, site = np.random.default_rng(seed), np.arange(3200) % 4
    x = rng.normal(rng.normal(0, 0.5, (4, 4))[:, site], rng.uniform(0.7, 1.4, (4, 4))[:, site])
    y = [1, -0.7, 0.5, 0] @ x + rng.normal(size=3200) * rng.permutation([0.5, 1, 1.5, 2.5])[site]
    data = pd.DataFrame(x.T, columns=["x1", "x2", "x3", "idle"]).assign(y=y, env=site)
    for name in ("child1", "child2"):
        link = rng.uniform(0.3, 1.5, 4)[site] if seed % 2 else 1.0
        data[name] = link * y + rng.normal(size=3200)
    return _setting(data, ["x1", "x2", "x3"])


def trial(seed):
    """A randomised treatment whose effect varies a lot between 4 to 30 sites. All should stay."""
    rng, levels = np.random.default_rng(seed), seed % 2 == 1
    n_env, n = rng.choice([4, 8, 30]), rng.choice([1000, 3000])

    def by_site(mean, sd):
        return rng.normal(mean, sd, n_env)[np.arange(n) % n_env]

    base, treated = rng.normal(by_site(0, 0.5), np.exp(by_site(0, 0.15))), rng.integers(2, size=n)
    age, noise = 0.3 * base + rng.normal(size=n), 0.8 * rng.standard_t(5, n)
    y = base + 0.3 * age + by_site(1, 0.6) * treated + by_site(0, 0.5 if levels else 0.05)
    data = pd.DataFrame({"base": base, "treated": treated, "age": age, "env": np.arange(n) % n_env})
    data["y"] = y + noise * np.exp(by_site(0, 0.15))
    return _setting(data, ["base", "treated", "age"], (0.5, 0.9)[seed // 2 % 2], levels)


def small_table(seed):
    """Five sites of 60 rows that are all alike, with two modest causes, at tau 0.9."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=["x1", "x2", "x3", "x4"])
    y = 0.35 * data["x1"] + 0.3 * data["x2"] + rng.normal(size=300)
    return _setting(data.assign(y=y, env=np.arange(300) % 5), ["x1", "x2"], 0.9)


def tail_cause(seed):
    """x2 acts only on the top fifth of y, beside an effect of y whose link differs."""
    rng, site = np.random.default_rng(seed), np.arange(6000) % 3
    x1, x2, noise = rng.normal(site), rng.uniform(-1, 1, 6000), rng.normal(size=6000)
    y = x1 + noise + 0.8 * x2 * np.maximum(noise - 0.84, 0)
    child = (0.4 + site / 2) * y + rng.normal(size=6000)
    data = pd.DataFrame({"x1": x1, "x2": x2, "child": child, "y": y, "env": site})
    return _setting(data, ["x1", "x2"], 0.95)


def odd_sites(seed):
    """Three of twelve drifting sites have the response raised or its slope reversed."""
    sim = make_world("drift", n=400, n_env=12, p=8, random_state=seed)
    data, env = sim.data, sim.data["env"]
    data["y"] += 4.0 * (env == 1) - 3.0 * (env == 2) - 2 * (env == 3) * data[sim.causes[0]]
    return _setting(data, sim.causes, (0.5, 0.9)[seed % 2])


SPECIAL = {
    "500 columns, 4 x 100": partial(simulated, partial(make_world, "p over n")),
    "70 columns": partial(simulated, partial(make_random_scm, 500, p=70)),
    "30 columns, drift": partial(simulated, partial(make_world, "drift", n=500, p=30)),
    "tail cause": tail_cause,
    "three odd sites": odd_sites,
    "4 x 100": partial(simulated, partial(make_world, "exact", n=100, n_env=4)),
    "proxies": disturbed_proxies,
    "weak cause": weak_cause,
    "varying causes": varying_causes,
    "uneven rows": uneven_rows,
    "uneven sites": uneven_sites,
    "trial": trial,
    "small table": small_table,
}
