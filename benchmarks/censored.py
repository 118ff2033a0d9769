"""Censored responses: accuracy and speed against R's crq, calibration, selection and real tables.

About 30% of the rows are censored, and the follow-up differs by site. The parts with crq need R
and its packages quantreg and survival. With IQREG_COMPILE=0, speed is that of a fresh install.
"""

import shutil
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import settings
from common import arguments, replicate, show, timed
from scipy import optimize, stats

from iqreg import InvariantQuantReg
from iqreg.datasets import make_random_scm

SLOPES = pd.Series({"x1": 1.0, "x2": -0.5, "x3": 0.5})
KINDS = ("site", "predictors", "fixed", "left")
HARDER = ("skew differs by site", "scale differs by site", "heavy tails", "clusters")
HARDER += ("60 intercepts", "whole numbers")
TAUS = (0.25, 0.5, 0.75)
DECILES = np.arange(1, 10) / 10
CRQ = """
suppressMessages({{library(quantreg); library(survival)}})
for (name in commandArgs(TRUE)) {{
  d <- read.csv(name)
  time <- system.time(fit <- crq(Surv(t, seen) ~ ., data = d, method = "Portnoy"))[3]
  cat(time, as.matrix(coef(fit, c({taus})))[-1, ], "\\n")
}}
"""


def censor(data, kind, rng, share=0.3):
    """The table with t and seen for y, and the response to write in a formula."""
    y, env = data["y"].to_numpy(), pd.factorize(data["env"], sort=True)[0]
    side = -1 if kind == "left" else 1
    by_site = data.groupby(env)["y"]
    spread = (by_site.transform("quantile", 0.84) - by_site.transform("quantile", 0.16)) / 2
    limits = rng.permutation(np.linspace(-0.5, 0.5, env.max() + 1))[env]
    if kind != "fixed":
        limits = limits + rng.normal(size=len(y))
    if kind == "predictors":
        limits = limits - 0.7 * stats.zscore(data["x1"].to_numpy())
    gaps = side * (y - by_site.transform("median")).to_numpy() / spread.to_numpy() - limits
    shift = optimize.brentq(lambda s: np.mean(gaps > s) - share, gaps.min() - 1, gaps.max())
    limit = by_site.transform("median") + side * spread * (limits + shift)
    seen = side * y < side * limit
    table = data.drop(columns="y").assign(t=np.where(seen, y, limit))
    if kind in ("fixed", "left"):
        return table.assign(limit=limit), f"Censored(t, {'upper' if side > 0 else 'lower'}=limit)"
    return table.assign(seen=seen.astype(int)), "Surv(t, seen)"


def linear(rng, uneven, n=1500, n_env=5):
    env = np.arange(n) % n_env
    x = rng.normal(size=(n, 3)) + rng.normal(0, 0.5, (n_env, 3))[env]
    x[:, 2] = 2 * rng.random(n)
    noise = rng.normal(size=n) * (0.4 + 0.8 * x[:, 2] if uneven else 1.2)
    return pd.DataFrame(x, columns=SLOPES.index).assign(y=x @ SLOPES.to_numpy() + noise, env=env)


def true_slopes(tau, uneven):
    return SLOPES + [0, 0, 0.8 * uneven * stats.norm.ppf(tau)]


def model_of(data, response, terms=".", **options):
    return InvariantQuantReg.from_formula(f"{response} ~ {terms}", data, "env", **options)


def crq(tables, taus):
    """Its seconds and then its slopes, in a row per table."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This part needs R, with the packages quantreg and survival.")
    with tempfile.TemporaryDirectory() as folder:
        names = [f"{folder}/{i}.csv" for i in range(len(tables))]
        for name, table in zip(names, tables, strict=True):
            if "limit" in table:
                table = table.assign(seen=1 * (table["t"] < table["limit"])).drop(columns="limit")
            table.drop(columns="env").to_csv(name, index=False)
        script = Path(folder, "crq.R")
        script.write_text(CRQ.format(taus=", ".join(map(str, taus))))
        run = subprocess.run(["Rscript", script, *names], capture_output=True, check=True)
    lines = run.stdout.decode().replace("NA", "nan").splitlines()
    return np.array([line.split() for line in lines], float)


def accuracy(seeds, kind, uneven):
    tables, errors = [], {"ignored": [], "iqreg": [], "uncensored": []}
    for rng in map(np.random.default_rng, seeds):
        table, response = censor(data := linear(rng, uneven), kind, rng)
        tables.append(table)
        for name, given in zip(errors, [(table, "t"), (table, response), (data, "y")], strict=True):
            fit = model_of(*given, "x1 + x2 + x3").fit(gamma=0)
            errors[name].append(fit.params[SLOPES.index] - SLOPES)
    errors["crq"] = crq(tables, [0.5])[:, 1:] - SLOPES.to_numpy()
    row = {name: np.sqrt(np.nanmean(np.square(values))) for name, values in errors.items()}
    return row | {"iqreg / crq": row["iqreg"] / row["crq"]}


def calibration(seed, kind, uneven):
    rng = np.random.default_rng(seed)
    model, row = model_of(*censor(linear(rng, uneven), kind, rng), "x1 + x2 + x3"), {}
    for tau in TAUS:
        try:
            fit = model.fit(tau, gamma=0)
        except ValueError:  # not estimable
            continue
        lower, upper = fit.conf_int().loc[SLOPES.index].to_numpy().T
        truth = true_slopes(tau, uneven)
        row["coverage", tau] = np.mean((lower <= truth) & (truth <= upper))
        row["size", tau] = model.test_invariance(list(SLOPES.index), tau).pvalue < 0.05
    return row


def cohort(seed, scale):
    """A rare event: for half of the rows, the 0.2 quantile lies beyond the end of the study."""
    rng, env = np.random.default_rng(seed), np.arange(2000) % 5
    data = pd.DataFrame(rng.normal(size=(len(env), 3)), columns=SLOPES.index)
    index, noise = data @ SLOPES, rng.exponential(size=len(env)) / -np.log(0.8)
    y = index + 0.8 * np.log(noise) if scale == "log" else (5 + index).clip(0.2) * noise - 5
    limit = 0.1 * (env - 2 + rng.normal(size=len(env)))
    data = data.assign(t=np.minimum(y, limit), seen=y < limit, env=env)
    lower, upper = model_of(data, "Surv(t, seen)").fit(0.2, gamma=0).conf_int()[1:].to_numpy().T
    return (lower <= SLOPES) & (upper >= SLOPES)


def harder(seed, kind):
    """The median, with sites or noise that depart from one common distribution."""
    rng, small = np.random.default_rng(seed), kind == "60 intercepts"
    data = linear(rng, False, n_env=60 if small else 5)
    index, env, n = data[SLOPES.index] @ SLOPES, data["env"], len(data)
    skewed, people = rng.exponential(size=n) - np.log(2), np.arange(n) % (n // 5)
    noise = {
        "skew differs by site": skewed * np.where(env % 2, 1, -1),
        "scale differs by site": skewed * (0.5 + 0.5 * env),
        "heavy tails": rng.standard_t(1.5, n),
        "clusters": rng.normal(size=n)[people] + 0.7 * rng.normal(size=n),
        "60 intercepts": rng.normal(0, 0.7, 60)[env % 60] + rng.normal(size=n),
    }.get(kind, 1.5 * rng.normal(size=n))
    table, response = censor(data.assign(y=index + noise), "site", rng)
    if kind == "whole numbers":  # a tie counts as an event
        table["t"], y = table["t"].round(), (index + noise).round()
        table["seen"] = y <= table["t"]
    options = {"groups": people if kind == "clusters" else None, "env_intercepts": small}
    model = model_of(table, response, "x1 + x2 + x3", **options)
    lower, upper = model.fit(gamma=0).conf_int()[1:].to_numpy().T
    size = model.test_invariance(list(SLOPES.index)).pvalue < 0.05
    return {"coverage": np.mean((lower <= SLOPES) & (upper >= SLOPES)), "size": size}


def trial(seed, n_env, size, share):
    """A treatment effect of 0.5, in sites with their own levels and follow-up."""
    rng, env = np.random.default_rng(seed), np.repeat(np.arange(n_env), size)
    x, z, noise = rng.integers(2, size=len(env)), *rng.normal(size=(2, len(env)))
    y = rng.normal(0, 0.4, n_env)[env] + 0.5 * x + 0.5 * z + noise
    limit = rng.normal(0, 0.3, n_env)[env] + rng.normal(0, 0.5, len(env))
    limit += np.quantile(y - limit, 1 - share)
    data = {"t": np.minimum(y, limit), "seen": y < limit, "y": y, "x": x, "z": z, "env": env}
    table, full = (
        model_of(data, response, "x + z").effect("x", TAUS).table.droplevel(1)
        for response in ("Surv(t, seen)", "y")
    )
    covers = ((table["lower"] <= 0.5) & (table["upper"] >= 0.5)).where(table["sites"] > 0)
    columns = {"coverage": covers.astype(float), "mean": table["effect"]}
    columns["width ratio"] = (table["upper"] - table["lower"]) / (full["upper"] - full["lower"])
    return pd.DataFrame(columns).unstack().to_dict()


def selection(seed, name):
    data, causes = settings.beside_data("outside_worlds").WORLDS[name](seed)
    table, response = censor(data, "site", np.random.default_rng(seed))
    row, terms = {}, " + ".join(data.columns.drop(["y", "env"]))
    given = {"uncensored": (data, "y"), "censored": (table, response), "ignored": (table, "t")}
    for label, each in given.items():
        fit = model_of(*each, terms).fit(progress=False)
        row["exact", label] = fit.selected == list(causes)
        row["false cause", label] = bool(set(fit.causes) - set(causes))
    return row


def real_table(seed, listed, kind):
    """The mean distance from the uncensored fit's medians, in its mean absolute residuals."""
    data, formula = settings.beside_data("real_tables").load(*listed)
    left, terms = formula.split("~")
    data = data.assign(y=np.asarray(patsy.dmatrix(f"{left} - 1", data))[:, 0])
    table, response = censor(data, kind, np.random.default_rng(seed))
    full, censored, ignored = (
        model_of(*given, terms, eval_env={"np": np}).fit(gamma=0)
        for given in [(data, "y"), (table, response), (table, "t")]
    )
    return {
        name: (fit.fittedvalues - full.fittedvalues).abs().mean() / full.resid.abs().mean()
        for name, fit in {"censored": censored, "ignored": ignored}.items()
    }


def speed(seed, n):
    rng = np.random.default_rng(seed)
    data = make_random_scm(n // 6, p=12, n_env=6, random_state=seed).data
    table, response = censor(data, "site", rng)
    terms, row = " + ".join(data.columns.drop(["y", "env"])), {}

    def errors(rows, left, gamma):
        return model_of(rows, left, terms).fit(gamma=gamma, progress=False).bse

    for name, given in {"uncensored": (data, "y"), "censored": (table, response)}.items():
        for kind, gamma in {"default": "auto", "pooled": 0}.items():
            row[f"{kind}, {name}"] = timed(partial(errors, *given, gamma), 7)[0]
    for kind in ("default", "pooled"):
        row[f"{kind}, ratio"] = row[f"{kind}, censored"] / row[f"{kind}, uncensored"]
    tracemalloc.start()
    model_of(table, response, terms).fit(progress=False).summary()
    row["bytes per row"] = tracemalloc.get_traced_memory()[1] / n
    tracemalloc.stop()
    if n <= 20_000:

        def process():
            model = model_of(table, response, terms)
            return [model.fit(tau, gamma=0).bse for tau in DECILES]

        row["nine quantiles"], row["crq"] = timed(process, 3)[0], crq([table], DECILES)[0, 0]
        row["crq / iqreg"] = row["crq"] / row["nine quantiles"]
    return row


if __name__ == "__main__":
    args = arguments(
        __doc__, 400, ["accuracy", "calibration", "harder", "effect", "selection", "real", "speed"]
    )
    keys = [(kind, uneven) for kind in KINDS for uneven in (False, True)]
    if "accuracy" in args.only:
        rows = {key: accuracy(args.seeds[:200], *key) for key in keys if key[0] != "left"}
        show("Slopes' RMSE at the median, by censoring and uneven noise", pd.DataFrame(rows).T)
    if "calibration" in args.only:
        rows = {key: replicate(calibration, args.seeds, *key).mean() for key in keys}
        show("Coverage of 95% intervals, and the invariance test's size", pd.DataFrame(rows).T)
        rows = {scale: replicate(cohort, args.seeds, scale).mean() for scale in ("log", "raw")}
        show("Coverage with a rare event, by the scale of the times", rows)
    if "harder" in args.only:
        rows = {kind: replicate(harder, args.seeds, kind).mean() for kind in HARDER}
        show("Coverage and size on harder data", pd.DataFrame(rows).T)
    if "effect" in args.only:
        designs = [(50, 13, 0.3), (50, 13, 0.6), (20, 40, 0.3), (8, 200, 0.3), (8, 200, 0.6)]
        rows = {key: replicate(trial, args.seeds[:200], *key).mean() for key in designs}
        show("A treatment's effect, by sites, rows and share censored", pd.DataFrame(rows).T)
    if "selection" in args.only:
        worlds = settings.beside_data("outside_worlds").WORLDS
        rows = pd.DataFrame({w: replicate(selection, args.seeds[:25], w).mean() for w in worlds})
        show("Selection", rows.assign(mean=rows.mean(axis=1)).T)
    if "real" in args.only:
        listed = settings.beside_data("real_tables").ORDINARY
        for kind in ("site", "fixed"):
            rows = pd.DataFrame(
                {
                    k: replicate(real_table, args.seeds[:4], v, kind).mean()
                    for k, v in listed.items()
                }
            )
            show(f"Distance from the uncensored fit: {kind}", rows.assign(mean=rows.mean(axis=1)).T)
    if "speed" in args.only:
        sizes = [1800] if args.quick else [18_000, 72_000, 288_000]
        show("Seconds, by rows", pd.DataFrame({n: speed(args.seed, n) for n in sizes}).T)
