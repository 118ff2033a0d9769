"""KS-IQR on Model 1 against the published recipe, and a newcomer's first script."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import recipe
from common import arguments, model_of, show, timed

from iqreg.datasets import make_model1, make_random_scm

SCRIPT = """
import pandas as pd
{}
data, formula = pd.read_csv("data.csv"), "y ~ " + " + ".join(f"x{{j}}" for j in range(1, 9))
print({}.fit(0.9).summary())
"""
SCRIPTS = {
    "iqreg": SCRIPT.format(
        "import iqreg", "iqreg.InvariantQuantReg.from_formula(formula, data, 'env')"
    ),
    "QuantReg": SCRIPT.format(
        "import statsmodels.formula.api as smf", "smf.quantreg(formula, data)"
    ),
}


def against_recipe(seed, subsets):
    sim = make_model1(500, random_state=seed)
    ours, res = timed(lambda: model_of(sim).fit(0.5, estimator="ks-iqr"), repeats=15)
    blocks = recipe.blocks_of(sim.data, "y", "env")
    rng = np.random.default_rng(seed)
    theirs = recipe.seconds_per_fit(blocks, 0.5, 20, res.bandwidth, subsets, rng)
    default = timed(lambda: model_of(sim).fit(0.5), repeats=3)[0]
    return {"recipe s": theirs, "iqreg s": ours, "ratio": theirs / ours, "default fit s": default}


def first_scripts(seed):
    """Seconds of a whole process at 2,000 x 8, with no machine code cached."""
    with tempfile.TemporaryDirectory() as folder:
        make_random_scm(500, p=8, n_env=4, random_state=seed).data.to_csv(f"{folder}/data.csv")
        env = {**os.environ, "NUMBA_CACHE_DIR": folder, "IQREG_COMPILE": "0"}
        run = partial(subprocess.check_output, env=env, cwd=folder)
        times = {
            name: timed(partial(run, [sys.executable, "-c", code]))[0]
            for name, code in SCRIPTS.items()
        }
    return {**times, "ratio": times["iqreg"] / times["QuantReg"]}


if __name__ == "__main__":
    args = arguments(__doc__, 5)
    rows = [against_recipe(seed, 4 if args.quick else 40) for seed in args.seeds]
    show("Model 1, p = 12, 2 x 500 rows, a row per draw", rows)
    show("Medians", [{key: np.median([row[key] for row in rows]) for key in rows[0]}])
    show("A first script, a row per draw", [first_scripts(seed) for seed in args.seeds])
