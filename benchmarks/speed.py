"""KS-IQR on Model 1 against the published recipe, and the cost of compiling."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import recipe
from common import arguments, model_of, show, timed

from iqreg.datasets import make_model1

FIRST_FIT = """
import time, iqreg
data, start = iqreg.datasets.make_model1().data, time.perf_counter()
iqreg.InvariantQuantReg.from_formula("y ~ .", data, env="env").fit(progress=False).summary()
print(time.perf_counter() - start)
"""


def against_recipe(seed, subsets):
    sim = make_model1(500, random_state=seed)
    ours, res = timed(lambda: model_of(sim).fit(0.5, estimator="ks-iqr"), repeats=15)
    blocks = recipe.blocks_of(sim.data, "y", "env")
    rng = np.random.default_rng(seed)
    theirs = recipe.seconds_per_fit(blocks, 0.5, 20, res.bandwidth, subsets, rng)
    default = timed(lambda: model_of(sim).fit(0.5), repeats=3)[0]
    return {"recipe s": theirs, "iqreg s": ours, "ratio": theirs / ours, "default fit s": default}


def first_fits():
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "NUMBA_CACHE_DIR": folder}
        return {
            name: float(subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=env))
            for name in ("empty cache s", "warm cache s")
        }


if __name__ == "__main__":
    args = arguments(__doc__, 5)
    rows = [against_recipe(seed, 4 if args.quick else 40) for seed in args.seeds]
    show("Model 1, p = 12, 2 x 500 rows, a row per draw", rows)
    show("Medians", [{key: np.median([row[key] for row in rows]) for key in rows[0]}])
    show("The first fit and summary of a new process", [first_fits()])
