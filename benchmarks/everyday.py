"""The default fit's time at several shapes of table, as ratios within one run."""

import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import arguments, model_of, multi_site, real_data, show, timed

from iqreg import InvariantQuantReg
from iqreg.datasets import make_random_scm, make_world

TAU = 0.9


def against_quantreg(data, response="y"):
    formula = f"{response} ~ " + " + ".join(data.columns.drop([response, "env"]))

    def own():
        return str(
            InvariantQuantReg.from_formula(formula, data, "env").fit(TAU, progress=False).summary()
        )

    def peer():
        return str(smf.quantreg(formula, data).fit(TAU).summary())

    return {"iqreg": timed(own, 3)[0], "QuantReg": timed(peer, 3)[0]}


def tables(args):
    rows, seeds = 300 if args.quick else 3000, args.seeds[:5]
    worlds = {
        "18,000 x 12, exact": lambda seed: make_world("exact", n=rows, random_state=seed),
        "18,000 x 12, drift": lambda seed: make_world("drift", n=rows, random_state=seed),
        "100,000 x 20": lambda seed: make_random_scm(
            rows * 25 // 3, p=20, n_env=4, random_state=seed
        ),
    }
    runs = {
        name: [against_quantreg(make(seed).data) for seed in seeds] for name, make in worlds.items()
    }
    runs["Beijing, all columns"] = [against_quantreg(real_data("beijing_air.csv.gz"), "PM25")]
    table = {}
    for name, times in runs.items():
        ratios = [run["iqreg"] / run["QuantReg"] for run in times]
        table[name] = {
            **pd.DataFrame(times).mean(),
            "median ratio": np.median(ratios),
            "worst ratio": max(ratios),
        }
    show(f"Seconds from formula to summary at tau {TAU}", pd.DataFrame(table).T)


def million(args):
    sim = make_random_scm(25_000 if args.quick else 250_000, p=20, n_env=4, random_state=args.seed)
    pooled = timed(lambda: model_of(sim).fit(TAU, gamma=0), 3)[0]
    default, res = timed(lambda: model_of(sim).fit(TAU, progress=False), 3)
    del res
    tracemalloc.start()
    exact = model_of(sim).fit(TAU, progress=False).selected == sim.causes
    designs = tracemalloc.get_traced_memory()[1] / (8 * 21 * len(sim.data))
    tracemalloc.stop()
    row = {
        "pooled": pooled,
        "default": default,
        "ratio": default / pooled,
        "peak, in designs": designs,
    }
    show(f"{len(sim.data):,} x 20", [{**row, "exactly the causes": exact}])


def folds(args):
    model = multi_site("Exam", env_intercepts=True)
    fit = timed(lambda: model.fit(progress=False), 7)[0]
    row = {"fit": fit}
    for name, n in (("cross_validate", None), ("with 65 folds", 65)):
        row[name] = timed(lambda n=n: model.cross_validate(folds=n, progress=False), 3)[0]
        row[f"{name} / fit"] = row[name] / fit
    show("Exam, 65 schools with intercepts", [row])


def environments(args):
    table = {}
    for n_env in (50, 500) if args.quick else (500, 5000):
        data = make_world("levels", n=15, n_env=n_env, random_state=args.seed).data
        model = InvariantQuantReg.from_formula("y ~ .", data, "env", env_intercepts=True)
        seconds, res = timed(lambda model=model: model.fit(progress=False), 3)
        table[n_env] = {
            "fit": seconds,
            "predict": timed(lambda res=res, data=data: res.predict(data), 3)[0],
            "test": timed(lambda model=model, res=res: model.test_invariance(res.selected), 3)[0],
        }
    table = pd.DataFrame(table)
    show(
        "Seconds with so many environments of 15 rows",
        table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, million, folds, environments)}
    args = arguments(__doc__, 5, parts)
    model_of(make_world(n=100)).fit().summary()  # loads the compiled code
    for name in args.only:
        parts[name](args)
