"""Coverage of intervals, the size of the tests, and error control of invariant_sets."""

from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
from common import arguments, model_of, replicate, show
from scipy import special, stats

from iqreg import InvariantQuantReg
from iqreg.datasets import make_model1


def intervals(seed, tau):
    sim = make_model1(1000, random_state=seed)
    model = model_of(sim)
    truth = pd.concat([pd.Series({"Intercept": special.ndtri(tau)}), sim.params[sim.causes]])
    limits = model.fit(tau, progress=False).conf_int().loc[truth.index]
    row = dict((limits[0] <= truth) & (truth <= limits[1]))
    # The intersection lies within every accepted set, so it can hold a false cause only
    # if the true set is rejected.
    rejected = model.test_invariance(sim.causes, tau).pvalue <= 0.05
    named = model.invariant_sets(tau, progress=False).causes if rejected else []
    return {**row, "false cause": bool(set(named) - set(sim.causes))}


def clustered(rng, crossing, size=10, clusters=100):
    """Model 1's equation for y, with half of each variance shared within a cluster."""
    frames, shared = [], rng.standard_normal((5, clusters))
    for env in range(2):
        shared = shared if crossing else rng.standard_normal((5, clusters))
        u = (np.repeat(shared, size, axis=1) + rng.standard_normal((5, clusters * size))) / 2**0.5
        x4 = u[3] ** 2 - 1 if env else u[3]
        x = pd.DataFrame({"x1": u[0], "x2": np.sin(x4) + u[1], "x3": np.cos(x4) + u[2]})
        group = np.repeat(np.arange(clusters), size) + (0 if crossing else env * clusters)
        frames.append(x.assign(y=x @ [3, 2, -0.5] + u[4], env=env, group=group))
    return pd.concat(frames)


def sizes(seed, tau):
    causes, rng = ["x1", "x2", "x3"], np.random.default_rng(seed)
    sim = make_model1(1000, random_state=seed)
    row = {"size": model_of(sim).test_invariance(causes, tau).pvalue < 0.05}
    for name, crossing in (("nested", False), ("crossing", True)):
        model = InvariantQuantReg.from_formula(
            "y ~ .", clustered(rng, crossing), env="env", groups="group", keep=causes
        )
        low, high = model.fit(tau, gamma=0).conf_int().loc["x1"]
        row[f"size, {name} clusters"] = model.test_invariance(causes, tau).pvalue < 0.05
        row[f"x1 covered, {name} clusters"] = low <= 3 <= high
    kept = InvariantQuantReg.from_formula("y ~ x1 + x2 + x3", sim.data, env="env", keep=causes)
    low, high = kept.fit(tau, estimator="ks-iqr").conf_int().loc["x1"]
    row["x1 covered, KS-IQR"] = low <= 3 <= high
    row["size of test_equal"] = (
        kept.fit_process([0.25, tau], gamma=0).test_equal("x1").pvalue < 0.05
    )
    return row


DESIGNS = {  # environments, rows in each, own intercepts, clusters
    "3 x 500": (3, 500, False, False),
    "50 x 20": (50, 20, True, False),
    "100 x 10": (100, 10, True, False),
    "panel": (52, 100, False, True),
}
NOISES = {  # from a standard normal, and a dummy for half of the rows
    "normal": lambda u, g: u,
    "t(2)": lambda u, g: stats.t.ppf(special.ndtr(u), 2),
    "log-normal 1.5": lambda u, g: np.exp(1.5 * u),
    "log-normal 2": lambda u, g: np.exp(2 * u),
    "spread x 10": lambda u, g: u * (1 + 9 * g),
    "spread x 30": lambda u, g: u * (1 + 29 * g),
}
SLOPE_SD = 0.5  # for power, x's slope is this much higher or lower, by environment


def cell(seed, design, noise, tau, cov_types=("local",), power=True):
    """In the panel, half of the variance of x and of the noise belongs to the person."""
    n_env, size, levels, panel = DESIGNS[design]
    rng = np.random.default_rng([seed, *f"{design} {noise} {tau}".encode()])
    env, person = np.divmod(np.arange(n_env * size), size)
    x, z, u = rng.standard_normal((3, len(env)))
    if panel:
        x, u = ((v + rng.standard_normal(size)[person]) / 2**0.5 for v in (x, u))
    x, g = x + rng.normal(0, 0.5, n_env)[env], 1.0 * (rng.random(len(env)) < 0.5)
    y = x + z + levels * rng.standard_normal(n_env)[env] + NOISES[noise](u, g)
    exog = pd.DataFrame({"const": 1.0, "x": x, "z": z} | ({"g": g} if "spread" in noise else {}))
    options = {"env_intercepts": levels, "groups": person if panel else None}
    model, row = InvariantQuantReg(y, exog, env, **options), {}
    for cov_type in cov_types:
        res = model.fit(tau, gamma=0, cov_type=cov_type, progress=False)
        row[cov_type] = res.bse["x"]
    row |= {"error": res.params["x"] - 1, "size": res.invariance_test().pvalue < 0.05}
    if power:
        varied = InvariantQuantReg(y + SLOPE_SD * (-1) ** env * x, exog, env, **options)
        row["power"] = varied.test_invariance(exog.columns, tau).pvalue < 0.05
    return row


def scored(runs, column="local"):
    covered = runs["error"].abs() < special.ndtri(0.975) * runs[column]
    return {"coverage": covered.mean(), "se / sd": runs[column].mean() / runs["error"].std()}


def grid(seeds):
    rows = {}
    for key in product(DESIGNS, NOISES, (0.1, 0.5, 0.9)):
        runs = replicate(cell, seeds, *key)
        rows[key] = {**scored(runs), **runs[["size", "power"]].mean()}
    table = pd.DataFrame(rows).T
    show(f"{len(seeds)} runs a cell", table)
    show("By design", table.groupby(level=0, sort=False).agg(["min", "mean", "max"]))


HARD = [
    ("3 x 500", "log-normal 2", 0.9),
    ("3 x 500", "spread x 30", 0.5),
    ("100 x 10", "log-normal 2", 0.9),
    ("50 x 20", "normal", 0.9),
]
SWITCHES = {
    "no narrow kernel": ("inference.density.NARROW", 1.0),
    "no margin": ("inference.density.MARGIN", 0.0),
    "no scale model": ("core.noise_scale.WIDEST", 0.0),
    "no prior": ("inference.density.PRIOR_ROWS", 0.0),
}


def rivals(seed, *key):
    row = cell(seed, *key, ("nid", "kernel", "local"), False)
    for name, (constant, value) in SWITCHES.items():
        with mock.patch(f"iqreg.{constant}", value):
            row[name] = cell(seed, *key, power=False)["local"]
    return row


def local_features(seed):
    """A column that varies only in a quiet tenth of the rows, and a dummy with 10 ones."""
    rng, row, out = np.random.default_rng(seed), np.arange(1500), {}
    quiet, (x, u) = row < 150, rng.standard_normal((2, 1500))
    tables = {
        "quiet tenth": (u * np.where(quiet, 1 / 30, 1), [x * quiet, quiet]),
        "rare dummy": (u, [row < 10, x]),
    }
    for label, (y, columns) in tables.items():
        model = InvariantQuantReg(y, np.column_stack([np.ones(1500), *columns]), row % 3)
        out[label] = {
            name: model.fit(gamma=0, cov_type=name).bse["x1"] for name in ("local", "nid", "kernel")
        }
        for name, (constant, value) in SWITCHES.items():
            with mock.patch(f"iqreg.{constant}", value):
                out[label][name] = model.fit(gamma=0).bse["x1"]
        out[label]["error"] = model.fit(gamma=0).params["x1"]
    return out


def features(seeds):
    runs = {
        label: pd.DataFrame(rows.tolist())
        for label, rows in replicate(local_features, seeds).items()
    }
    _compare(runs, seeds)


def _compare(runs, seeds):
    names = ("local", "nid", "kernel", *SWITCHES)
    table = {
        key: {n: "{:.3f}, {:.2f}".format(*scored(rows, n).values()) for n in names}
        for key, rows in runs.items()
    }
    show(f"Coverage and se / sd, {len(seeds)} runs", table)


def constants(seeds):
    _compare({key: replicate(rivals, seeds, *key) for key in HARD}, seeds)


if __name__ == "__main__":
    args = arguments(__doc__, 400, ["grid", "constants", "features", "intervals", "sizes"])
    for whole in (grid, constants, features):
        if whole.__name__ in args.only:
            whole(args.seeds)
    for part, share in ((intervals, 0.5), (sizes, 2.5)):
        if part.__name__ in args.only:
            seeds = range(args.seed, args.seed + int(share * len(args.seeds)))
            table = {f"tau {tau}": replicate(part, seeds, tau).mean() for tau in (0.5, 0.9)}
            show(f"Model 1, n = 1,000, {len(seeds)} runs", table)
