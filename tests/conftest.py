import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from iqreg.datasets import make_model1

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("IQREG_COMPILE", "1")  # so that no test depends on those before it
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("IQREG_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared():
    """The path of a real data or reference file; skips the test if it is absent."""

    def find(name):
        for path in (DATA / name, DATA.parent / "reference" / name):
            if path.exists():
                return path
        pytest.skip(f"{name} is not in {DATA} or beside it; set IQREG_DATA to the data folder")

    return find


@pytest.fixture(scope="session")
def model1():
    return make_model1(500)


@pytest.fixture
def table():
    """Three sites. x, z and job cause y; child is its effect; noise is unrelated."""
    rng, n = np.random.default_rng(5), 900
    site = np.tile([0, 1, 2], n // 3)
    job = rng.choice(["clerk", "nurse", "smith"], n)
    x, z = rng.normal(site, 1 + site / 2), rng.uniform(1, 9, n)
    y = 1 + 2 * x + 1.5 * np.log(z) + (job == "nurse") - (job == "smith") + rng.normal(size=n)
    columns = {"y": y, "x": x, "z": z, "job": job, "noise": rng.normal(size=n)}
    child = (site - 0.7) * y + rng.normal(size=n)
    return pd.DataFrame({**columns, "child": child, "site": np.array(["a", "b", "c"])[site]})
