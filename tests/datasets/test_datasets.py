import functools
import hashlib
import http.server
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from iqreg import datasets
from iqreg.datasets import load_sachs, sachs


@pytest.mark.parametrize(
    "make", [datasets.make_model1, datasets.make_model2, datasets.make_random_scm]
)
def test_truth_holds_in_every_environment(make):
    sim = make(20_000, random_state=1)
    assert sim.data.equals(make(20_000, random_state=1).data) and not sim.data.equals(
        make(20_000).data
    )
    for _, part in sim.data.groupby("env"):
        fit = smf.ols("y ~ " + " + ".join(sim.causes), part).fit()
        np.testing.assert_allclose(fit.params, [0, *sim.params[sim.causes]], atol=0.04)
        assert fit.scale == pytest.approx(1, abs=0.05)


def test_model1_has_the_law_of_the_reference_draw(shared):
    from scipy import stats

    reference, ours = pd.read_csv(shared("model1_n500.csv")), datasets.make_model1(5000).data
    for env in (1, 2):
        pair = [data[data["env"] == env].drop(columns="env") for data in (reference, ours)]
        assert stats.ks_2samp(*pair).pvalue.min() > 0.001
        np.testing.assert_allclose(*(part.corr() for part in pair), atol=0.2)


@pytest.mark.parametrize("case, share", [("i", 0.2), ("ii", 0.1), ("iii", 0.1)])
def test_model3_acts_in_its_band(case, share):
    data = datasets.make_model3(50_000, case=case).data
    noise = data["y"] - 3 * data["x1"] - 2 * data["x2"]
    assert np.polyfit(data["x3"], noise, 1)[0] == pytest.approx(-0.5 * share, abs=0.01)


def test_network_edges_are_its_regression_coefficients():
    sim = datasets.make_random_network(20_000, p=5, random_state=3)
    observed = sim.data.query("env == 1")
    assert sim.targets[1] == [] and all(sim.targets[e] for e in range(2, 6))
    for target in {target for _, target in sim.edges}:
        parents = [source for source, end in sim.edges if end == target]
        fit = smf.ols(f"{target} ~ " + " + ".join(parents), observed).fit()
        assert fit.params[parents].abs().between(0.45, 1.05).all() and abs(fit.scale - 1) < 0.05


@pytest.fixture
def archive(tmp_path):
    """A made-up archive in the layout of the public one."""
    header = "Raf,Mek,Plcg,PIP2,PIP3,Erk,Akt,PKA,PKC,P38,Jnk\n"
    (tmp_path / "served").mkdir()
    with zipfile.ZipFile(path := tmp_path / "served" / "sachs.zip", "w") as file:
        for i, name in enumerate([*sachs.CONDITIONS, "cd3cd28icam2_aktinhib"]):
            file.writestr(f"Data Files/{name}.csv", header + (",".join([f"{i}.5"] * 11) + "\n") * 2)
            file.writestr(f"__MACOSX/Data Files/._{name}.csv", "junk")
    return path


def test_archive_folder_and_csv_agree(archive, tmp_path):
    cells = load_sachs(archive)
    assert list(cells.columns) == [*sachs.PROTEINS, "condition"] and len(cells) == 18
    assert cells.groupby("condition", sort=False)["AKT"].mean().tolist() == [
        i + 0.5 for i in range(9)
    ]
    zipfile.ZipFile(archive).extractall(tmp_path / "folder")
    cells.to_csv(tmp_path / "cells.csv", index=False)
    for path in ("folder", "cells.csv"):
        pd.testing.assert_frame_equal(load_sachs(tmp_path / path), cells)
    archive.write_bytes(archive.read_bytes()[:100])
    with pytest.raises(ValueError, match="truncated"):
        load_sachs(archive)


def test_download_is_checked_and_cached(archive, tmp_path, monkeypatch):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=archive.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(sachs, "URL", f"http://127.0.0.1:{server.server_port}/sachs.zip")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("IQREG_CACHE", str(tmp_path / "cache"))
        with pytest.raises(OSError, match="MD5"):
            load_sachs()
        monkeypatch.setattr(
            sachs, "KNOWN_HASH", "md5:" + hashlib.md5(archive.read_bytes()).hexdigest()
        )
        cells = load_sachs()
        server.shutdown()
    pd.testing.assert_frame_equal(load_sachs(), cells)
    monkeypatch.setenv("IQREG_CACHE", str(tmp_path / "empty"))
    with pytest.raises(OSError, match=r"(?s)Download http.*load_sachs\('path"):
        load_sachs()


def test_real_cells(shared):
    cells = load_sachs(shared("sachs.csv"))
    assert cells.shape == (7466, 12) and set(cells["condition"]) == set(sachs.CONDITIONS)
