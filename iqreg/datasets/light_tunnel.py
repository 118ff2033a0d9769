"""The light tunnel of Gamella, Peters and Buhlmann (2025), a device with a known causal graph."""

import os
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pandas as pd

from iqreg._validation import listing
from iqreg.datasets.files import read_table
from iqreg.exceptions import DataWarning, warn

DATASET = "lt_interventions_standard_v1"
LAMPS, POLARISERS = ("red", "green", "blue"), ("pol_1", "pol_2")
SENSORS = ("ir_1", "ir_2", "ir_3", "vis_1", "vis_2", "vis_3")
VARIABLES = (*LAMPS, *POLARISERS, "current", *SENSORS)
EXPERIMENTS = (
    "reference",
    *(f"{lamp}_mid" for lamp in LAMPS),
    *(f"t_{sensor}_{strength}" for sensor in SENSORS for strength in ("weak", "strong")),
)
EDGES = (
    *((lamp, effect) for lamp in LAMPS for effect in ("current", *SENSORS)),
    *((polariser, sensor) for polariser in POLARISERS for sensor in ("ir_3", "vis_3")),
)
_ROWS = 1000


def load_light_tunnel(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Three lamps, two polarisers, the current and six light sensors, in 16 experiments.

    The lamps cause ``current`` and every sensor, and the polarisers weakly cause ``ir_3`` and
    ``vis_3``. No sensor causes another. "red_mid" raises the red lamp, and "t_ir_1_weak" and
    "t_ir_1_strong" shorten that sensor's exposure.

    The data are from *Causal chambers as a real-world physical testbed for AI methodology*,
    doi:10.1038/s42256-024-00964-x, and are shared under CC BY 4.0.

    Parameters
    ----------
    path : str or path-like, optional
        The folder of ``lt_interventions_standard_v1``, or one CSV file with an ``env`` column.
        By default the package causalchamber, from the extra ``tunnel``, downloads the folder once
        to the user's cache, or to ``IQREG_CACHE`` if that is set.

    Returns
    -------
    DataFrame
        ``env`` and the 12 variables. From a folder, the first 1,000 rows of each experiment.
    """
    source = _download() if path is None else Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(
            f"{source} does not exist. Pass the folder {DATASET}, or a CSV file."
        )
    if not source.is_dir():
        return read_table(source.read_bytes(), source.name, VARIABLES, "env")[["env", *VARIABLES]]
    files = {
        file.name.lower(): file
        for file in sorted(source.rglob("*"), key=lambda f: DATASET in f.parts)
    }
    found = {env: files[name] for env in EXPERIMENTS if (name := f"uniform_{env}.csv") in files}
    if not found:
        raise ValueError(
            f"{source} holds none of the tunnel's files, such as uniform_reference.csv."
        )
    if absent := [env for env in EXPERIMENTS if env not in found]:
        warn(f"{source} has no file for the experiments {listing(absent)}.", DataWarning)
    parts = [
        read_table(file.read_bytes(), file.name, VARIABLES).head(_ROWS).assign(env=env)
        for env, file in found.items()
    ]
    return pd.concat(parts, ignore_index=True)[["env", *VARIABLES]]


def _download() -> Path:
    import pooch

    root = Path(os.environ.get("IQREG_CACHE") or pooch.os_cache("iqreg"))
    if (root / DATASET).is_dir():
        return root / DATASET
    root.mkdir(parents=True, exist_ok=True)
    try:
        with redirect_stdout(StringIO()):  # importing it prints a banner, and goes online
            from causalchamber.datasets import Dataset

        Dataset(DATASET, root=str(root), download=True)
    except ImportError as error:
        raise ImportError(
            "Downloading the light tunnel needs causalchamber: pip install causalchamber. Or pass "
            "the path of a copy."
        ) from error
    except OSError as error:
        raise OSError(
            f"The light tunnel could not be fetched: {error}\nGet {DATASET} from causalchamber.org "
            "some other way, and call load_light_tunnel('path/to/the/folder')."
        ) from error
    return root / DATASET
