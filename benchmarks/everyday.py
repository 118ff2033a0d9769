"""The default fit's time at several shapes of table, as ratios within one run."""

import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf
from common import arguments, model_of, multi_site, real_data, show, timed

from iqreg import InvariantQuantReg
from iqreg.datasets import make_random_scm, make_world

TAU = 0.9


def against_quantreg(data, response="y", tau=TAU):
    formula = f"{response} ~ " + " + ".join(data.columns.drop([response, "env"]))
    model = partial(InvariantQuantReg.from_formula, formula, data, "env")
    fit, res = timed(lambda: model().fit(tau, progress=False))
    summary = timed(lambda: str(res.summary()))[0]
    peer = timed(lambda: str(smf.quantreg(formula, data).fit(tau).summary()))[0]
    return {
        "iqreg s": fit + summary,
        "QuantReg s": peer,
        "fit": fit / peer,
        "ratio": (fit + summary) / peer,
    }


WORLDS = {
    "2,000 x 8": partial(make_random_scm, 500, p=8, n_env=4),
    "18,000 x 12, random": partial(make_random_scm, 6000, p=12, n_env=3),
    "18,000 x 12, exact": partial(make_world, "exact", n=3000),
    "18,000 x 12, drift": partial(make_world, "drift", n=3000),
    "100,000 x 20": partial(make_random_scm, 25_000, p=20, n_env=4),
}


def after_one_small_fit(name, seed):
    warnings.simplefilter("ignore")
    against_quantreg(make_world(n=100).data)
    data = WORLDS[name](random_state=seed).data
    return [against_quantreg(data, tau=tau) for tau in (0.5, 0.9)]


def in_fresh_process(name, seed):
    """As installed: with no machine code on disk."""
    code = (
        f"import everyday, json; print(json.dumps(everyday.after_one_small_fit({name!r}, {seed})))"
    )
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "NUMBA_CACHE_DIR": folder, "IQREG_COMPILE": "0"}
        here = Path(__file__).parent
        return json.loads(subprocess.check_output([sys.executable, "-c", code], env=env, cwd=here))


def _ratios(title, measure, args):
    table = {}
    for name in list(WORLDS)[: 1 if args.quick else None]:
        runs = pd.DataFrame([run for seed in args.seeds[:5] for run in measure(name, seed)])
        table[name] = {**runs.median(), "worst ratio": runs["ratio"].max()}
    show(f"From formula to summary, {title}: medians at tau 0.5 and 0.9", pd.DataFrame(table).T)


def installed(args):
    _ratios("as installed", in_fresh_process, args)


def compiled(args):
    _ratios("compiled", after_one_small_fit, args)
    show("Beijing, all columns", [against_quantreg(real_data("beijing_air.csv.gz"), "PM25")])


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
    parts = {part.__name__: part for part in (installed, compiled, million, folds, environments)}
    args = arguments(__doc__, 5, parts)
    model_of(make_world(n=100)).fit().summary()  # loads the compiled code
    for name in args.only:
        parts[name](args)
