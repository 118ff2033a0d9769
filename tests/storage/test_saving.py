import os
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from helpers import build, python

import iqreg
from iqreg.storage import archive

FORMULA = "y ~ center(x) + bs(np.log(z), df=4) + C(job, Sum) + child"
FORMULA += " + cr(noise, df=3, constraints='center')"


@pytest.mark.parametrize("method", ["fit", "fit_process"])
def test_fresh_process_predicts_and_summarises(table, tmp_path, method):
    res = getattr(build(table, FORMULA), method)(0.4 if method == "fit" else [0.2, 0.8])
    res.save(tmp_path / "result")
    (tmp_path / "pickle").write_bytes(pickle.dumps(res))
    table.to_pickle(tmp_path / "table")
    code = """
import pickle, pandas, iqreg
for res in (iqreg.load("result"), pickle.load(open("pickle", "rb"))):
    print(res.summary(), res.predict(pandas.read_pickle("table")).to_numpy().sum().round(6))
"""
    assert (
        python(code, cwd=tmp_path)
        == f"{res.summary()} {res.predict(table).to_numpy().sum().round(6)}\n" * 2
    )


def test_pickle_names_only_numpy_and_the_result_class(table):
    payload = pickle.dumps(
        build(table.set_axis(pd.date_range("2020", periods=900)), FORMULA).fit(), 2
    )
    modules = {arg.split()[0] for op, arg, _ in pickletools.genops(payload) if op.name == "GLOBAL"}
    assert {name.split(".")[0] for name in modules - {"iqreg.results.results"}} <= {
        "numpy",
        "_codecs",
    }


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=900, tz="Asia/Tokyo", name="when"),
        pd.period_range("2020", periods=900, freq="M"),
        pd.MultiIndex.from_product([range(300), list("abc")], names=["i", "s"]),
        pd.Index([f"row {i}" for i in range(900)]),
    ],
)
def test_loaded_result_is_whole(table, index):
    res = build(table.set_axis(index)).fit(
        estimator="ks-iqr", moments=np.tanh, optimizer=iqreg.Gumbel(steps=200)
    )
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_series_equal(loaded.resid, res.resid, check_freq=False)
    for view in (
        lambda r: r.explain(),
        lambda r: r.tuning,
        lambda r: r.search.gate_history,
        lambda r: r.bootstrap(2).params,
    ):
        pd.testing.assert_frame_equal(view(loaded), view(res))


def test_callers_values_are_saved_and_functions_are_asked_for(table):
    def fit():
        power, bend = 0.5, lambda v: v + 1  # noqa: F841
        return iqreg.InvariantQuantReg.from_formula(
            "y ~ bend(x) + I(z ** power) + job", table, env="site"
        ).fit(gamma=0)

    res = fit()
    loaded = pickle.loads(pickle.dumps(res))
    with pytest.raises(ValueError, match="Define bend again"):
        loaded.predict(table)

    def bend(v):
        return v + 1

    np.testing.assert_allclose(loaded.predict(table), res.predict(table))


def test_damaged_and_newer_files(table, tmp_path):
    res, path = build(table).fit(), tmp_path / "result"
    res.save(path)
    whole = path.read_bytes()
    for content in (whole[:-30], whole[:2000] + b"xx" + whole[2002:], b"", b"y,x\n1,2"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            iqreg.load(path)
    archive.write({**res.__getstate__(), "iqreg_format": archive.FORMAT + 1}, path)
    with pytest.raises(ValueError, match="Upgrade iqreg"):
        iqreg.load(path)


def test_failed_save_leaves_the_old_file(table, tmp_path, monkeypatch):
    build(table).fit(0.3).save(tmp_path / "result")

    def full_disk(*args, **kwargs):
        raise OSError("no space left")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        build(table).fit(0.7).save(tmp_path / "result")
    assert iqreg.load(tmp_path / "result").tau == 0.3 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("constant", [0, 1, 2])
def test_loaded_array_model_predicts_from_the_right_columns(table, constant):
    exog = np.insert(table[["x", "z"]].to_numpy(), constant, 1.0, axis=1)
    res = iqreg.InvariantQuantReg(table["y"], exog, table["site"]).fit(gamma=0)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(exog), exog @ res.params)


def test_no_flipped_bit_loads_other_numbers(table, tmp_path):
    path = tmp_path / "result"
    build(table, "y ~ x").fit(gamma=0).save(path)
    whole, expected, refused = path.read_bytes(), pickle.dumps(iqreg.load(path)), 0
    headers = [whole.index(b"\x93NUMPY") + i for i in range(-40, 80)]
    for at in [*headers, *range(0, len(whole), 397), *range(len(whole) - 150, len(whole))]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            assert pickle.dumps(iqreg.load(path)) == expected
        except ValueError as error:
            assert "truncated or damaged" in str(error)
            refused += 1
    assert refused > 150


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_saving_keeps_permissions(table, tmp_path):
    (path := tmp_path / "result").touch(0o600)
    build(table).fit().save(path)
    assert path.stat().st_mode & 0o777 == 0o600
