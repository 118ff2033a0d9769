"""Programs and saved results of every release keep working."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import surface
from surface import SAVED

import iqreg

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
RELEASES = sorted(path for path in SAVED.iterdir() if path.is_dir())
FILES = sorted(path.with_suffix("") for path in SAVED.glob("*/*.*.json"))


def label(path):
    return str(path.relative_to(SAVED))


def opened(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else iqreg.load(path)


@pytest.fixture(scope="module")
def objects():
    return surface.objects()


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_released_calls_still_bind(release, objects):
    now = surface.names(objects)
    for name, old in json.loads((release / "names.json").read_text()).items():
        assert name in now
        if old is None:
            continue
        # The default errors were corrected; "nid" by name still gives the old kind.
        old = [[a[0], a[1], "'local'"] if a[0] == "cov_type" else a for a in old]
        # A required argument may become optional.
        defaults = {a[0]: a[2] for a in now[name]}
        old = [[a[0], a[1], defaults.get(a[0]) if a[2] is None else a[2]] for a in old]
        positional = [a for a in old if a[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in old), name
        assert all(a[2] is not None for a in now[name] if a not in old), name


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_released_columns_keep_their_places(release, objects):
    now = surface.tables(objects)
    for name, columns in json.loads((release / "tables.json").read_text()).items():
        assert now[name][: len(columns)] == columns, name


@pytest.mark.parametrize("path", FILES, ids=label)
@pytest.mark.parametrize("saved_again", [False, True])
def test_saved_results_keep_their_numbers(path, saved_again):
    res = pickle.loads(pickle.dumps(opened(path))) if saved_again else opened(path)
    now = surface.numbers(res)
    for key, stored in json.loads(path.with_name(f"{path.name}.json").read_text()).items():
        words = any(isinstance(value, str) for value in stored)
        expected = stored if words else pytest.approx(stored, rel=1e-9, abs=1e-12, nan_ok=True)
        assert now[key] == expected, key
    marks = {"effect": "interval", "network": "Discovered edges", "cohort": "One cohort"}
    mark = next((text for name, text in marks.items() if name in path.name), "Invariance p-value")
    assert mark in str(res.summary())


@pytest.mark.skipif(pd.__version__ < "3", reason="these pickles hold tables of pandas 3")
@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_other_pickled_objects_are_whole(release, objects):
    old = opened(release / "objects.pickle")
    assert surface.names(old).keys() == surface.names({k: objects[k] for k in old}).keys()
    assert old["model"].fit().selected == objects["fit"].selected
    np.testing.assert_allclose(
        old["baseline"].predict(surface.NEW), objects["baseline"].predict(surface.NEW)
    )
    for thing in old.values():
        if hasattr(thing, "summary"):
            assert "=====" in str(thing.summary())
    assert old["gamma_path"].plot().axes


@pytest.mark.parametrize(
    "name", ["format1_fit.iqreg", "format1_fit.pickle", "format1_process.iqreg"]
)
def test_first_files_of_format_1(name):
    res = opened(SAVED / name)
    expected = json.loads((SAVED / "format1_expected.json").read_text())
    fit = res[0.5] if "process" in name else res
    np.testing.assert_allclose(fit.predict(expected["new"]), expected["predicted"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse.fillna(0), expected["bse"], rtol=1e-6)
    assert fit.selected == expected["selected"] and len(fit.diagnostics()) == 2
    assert fit.invariance_test().statistic == pytest.approx(expected["statistic"], rel=1e-5)
    assert "center(x)" in str(res.summary())
