import subprocess
import sys

import numpy as np
import pytest

from iqreg import InvariantQuantReg
from iqreg.core import jit

FORMULA = "y ~ x + np.log(z) + job + child + noise"
CAUSES = ["x", "np.log(z)", "job"]


def build(data, formula=FORMULA, env="site", **options):
    return InvariantQuantReg.from_formula(formula, data, env=env, **options)


def simulated(sim, **options):
    return build(sim.data, "y ~ .", "env", **options)


def assert_same_fit(first, second, rtol=1e-6):
    assert first.nobs == second.nobs
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(first.bse, second.bse, rtol=10 * rtol)


def uncompiled(work):
    """Do some work on the path of a fresh install, whatever machine code exists."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit._Entry, "current", lambda entry: entry._counted)
        return work()


def python(code, *args, **options):
    """The output of code run in a fresh process."""
    run = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)], capture_output=True, text=True, **options
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def standardised_sachs(path):
    import pandas as pd

    data = pd.read_csv(path)
    proteins = data.columns[:-1]
    data[proteins] = data.groupby("condition")[proteins].transform(
        lambda v: (v - v.mean()) / v.std(ddof=0)
    )
    return data
