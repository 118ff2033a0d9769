"""Curves by group against fixed splines on real children, or the speed of one cohort.

The speed needs a process of its own, and so `--only speed` as the last argument.
"""

import os
import sys
import tempfile

if sys.argv[-2:] == ["--only", "speed"]:  # as installed: no machine code, even on disk
    cache = tempfile.TemporaryDirectory()
    os.environ.update(IQREG_COMPILE="0", NUMBA_CACHE_DIR=cache.name)

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import DATA, arguments, replicate, show, timed
from scipy import stats

from iqreg import InvariantQuantReg
from iqreg.curves import smooths

TAUS = [0.03, 0.1, 0.5, 0.9, 0.97]
RESPONSES = ["height", "weight", "np.log(weight)", "bmi", "height_z", "weight_z"]
EXPERT = "sex * cr(np.sqrt(age), df=8, constraints='center')"
TRUTHS = {  # of x between 0 and 1, in residual standard deviations
    "line": lambda x: x,
    "parabola": lambda x: 4 * x**2,
    "steep start": lambda x: 10 * (1 - np.exp(-30 * x)) + 5 * x,
    "sine": lambda x: np.sin(12 * x),
    "peak": lambda x: 3 * np.exp(-300 * (x - 0.6) ** 2),
}
VARIANTS = {
    "as it is": {},
    "even knots only": {"_FREE": 1e9},
    "free knots only": {"_LEAST_COST": 1e9},
}


def children():
    data = pd.read_csv(DATA / "dutch_growth.csv.gz")
    return data.assign(bmi=1e4 * data["weight"] / data["height"] ** 2)


def process(data, formula, env=None):
    model = InvariantQuantReg.from_formula(formula, data, env, eval_env={"np": np})
    return model.fit_process(TAUS, gamma=0, progress=False)


def check_loss(y, fitted):
    r = np.asarray(y)[:, None] - fitted.to_numpy()
    return np.nanmean(r * (np.array(TAUS) - (r < 0)))


def over_expert(split, response, env):
    """Split 0 trains on the even ids, 1 on the odd ones, and any other on a random half."""
    data = children()
    half = np.random.default_rng(split).integers(0, 2, len(data)) if split > 1 else data["id"] % 2
    train, test = data[half == split % 2], data[half != split % 2]
    y = eval(response, {"np": np}, dict(test))
    terms = {"by group": "s(age, by=sex)", "additive": "s(age) + sex", "expert": EXPERT}
    fits = {name: process(train, f"{response} ~ {each}", env) for name, each in terms.items()}
    losses = pd.Series({name: check_loss(y, fit.predict(test)) for name, fit in fits.items()})
    return dict(losses[:2] / losses["expert"], columns=fits["by group"].params.shape[1])


def against_national(response):
    data = children().dropna(subset=f"{response}_z")
    train, test = data[data["id"] % 2 == 0], data[data["id"] % 2 == 1]
    gaps = stats.norm.ppf(process(train, f"{response} ~ s(age, by=sex)").centile(test))
    gaps = (gaps - test[f"{response}_z"])[test[f"{response}_z"].abs() < 1.8]
    return {"root mean square": np.sqrt(np.mean(gaps**2)), "mean": gaps.mean()}


def error(seed, truth, rows):
    """The root mean square error of the five curves, with each family of knots and with both."""
    rng, grid, row = np.random.default_rng(seed), np.linspace(0.002, 0.998, 250), {}
    x = rng.random(rows)
    data = {"y": TRUTHS[truth](x) + rng.normal(size=rows), "x": x}
    for name, constants in VARIANTS.items():
        usual = {key: getattr(smooths, key) for key in constants}
        vars(smooths).update(constants)
        fitted = process(data, "y ~ s(x)").predict({"x": grid}).to_numpy()
        vars(smooths).update(usual)
        gaps = fitted - TRUTHS[truth](grid)[:, None] - stats.norm.ppf(TAUS)
        row[name] = np.sqrt(np.mean(gaps**2))
    return row


def speed(seed, tau):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(18_000, 12))).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data["y"] = data.to_numpy() @ rng.normal(size=12) + rng.standard_t(5, len(data))
    own, peer = (
        timed(lambda model=model: str(model(formula, data).fit(tau).summary()), 3)[0]
        for model in (InvariantQuantReg.from_formula, smf.quantreg)
    )
    return {"iqreg": own, "QuantReg": peer, "ratio": own / peer}


if __name__ == "__main__":
    args = arguments(__doc__, 20, ["children", "knots", "speed"])
    if "children" in args.only:
        keys = [(response, env) for env in (None, "region") for response in RESPONSES]
        tables = {(r, str(env)): replicate(over_expert, range(4), r, env) for r, env in keys}
        show(
            "Loss over the expert's, even ids",
            pd.DataFrame({k: t.iloc[0] for k, t in tables.items()}).T,
        )
        show(
            "Three other splits", pd.DataFrame({k: t["by group"][1:] for k, t in tables.items()}).T
        )
        show("z less the national one", {r: against_national(r) for r in ("height", "weight")})
    if "knots" in args.only:
        keys = [(truth, rows) for truth in TRUTHS for rows in (400, 4000)]
        table = pd.DataFrame({key: replicate(error, args.seeds, *key).mean() for key in keys}).T
        show(f"Error of the curves, {len(args.seeds)} runs", table)
    if args.only == ["speed"]:
        speed(0, 0.5)
        rows = {(tau, seed): speed(seed, tau) for tau in (0.5, 0.9) for seed in args.seeds[:5]}
        table = pd.DataFrame(rows).T
        show("A fit with its summary at 18,000 x 12, nothing compiled", table)
        show("Median", [table.median()])
