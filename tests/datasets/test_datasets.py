import functools
import hashlib
import http.server
import sys
import threading
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from iqreg import datasets
from iqreg.datasets import files, light_tunnel, load_sachs, sachs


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


PLAIN = ",".join(sachs.PROTEINS) + ",condition\n" + ("1234.5," * 10 + "0.25,pma\n") * 3
SAVED_AS = {
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "title and code page": ("Größe\r\n\r\n" + PLAIN.replace("\n", "\r\n")).encode("cp1252"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"').encode("utf-8-sig"),
    "comments": (PLAIN + "# 3 cells, from 2005\n# padded" + "," * 11 + "\n").encode(),
    "tabs and spaces": (PLAIN.replace(",", " \t ") + "\t\t\n").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(tmp_path, form):
    (tmp_path / "cells.csv").write_bytes(SAVED_AS[form])
    assert load_sachs(tmp_path / "cells.csv").values.tolist() == [[1234.5] * 10 + [0.25, "pma"]] * 3


@pytest.mark.parametrize(
    "text, cause",
    [
        (PLAIN.replace("1234.5", '"1,234"').replace("0.25", "7"), "decimals or thousands"),
        (PLAIN.replace("0.25", "low"), "'JNK'.*line 2 has 'low'"),
        (PLAIN.replace("RAF", "other"), "no column 'RAF'"),
        (PLAIN.replace("pma", "pmä"), "unknown code page"),
        (PLAIN[:-20], "Line 4"),
        (PLAIN.replace("\n1234.5", "\n#DIV/0!", 1), "'RAF'.*line 2 has '#DIV/0!'"),
    ],
)
def test_unreadable_files_are_named_with_the_cause(tmp_path, text, cause):
    (tmp_path / "cells.csv").write_text(text, "cp1252")
    with pytest.raises(ValueError, match=cause) as caught:
        load_sachs(tmp_path / "cells.csv")
    assert "cells.csv" in str(caught.value)


def test_a_row_that_starts_with_a_hash_is_data():
    table = files.read_table(b"run,a,b\n#1,2,3\n#2,,5\n# a note\n", "runs.csv", ["a", "b"], "run")
    assert table["run"].tolist() == ["#1", "#2"] and table["b"].tolist() == [3, 5]
    assert files.read_table(b"a,b\n#N/A,1\n2,3\n", "runs.csv", ["a", "b"])["b"].tolist() == [1, 3]


def test_tunnel_comes_through_causalchamber_once(tmp_path, monkeypatch):
    """The real package goes online when it is imported, so a stand-in writes its layout."""

    def download(name, root, download):
        (folder := Path(root, name)).mkdir()
        for i, env in enumerate(light_tunnel.EXPERIMENTS):
            rows = pd.DataFrame(i, range(2), ["timestamp", *light_tunnel.VARIABLES])
            rows.to_csv(folder / f"uniform_{env}.csv", index=False)

    monkeypatch.setenv("IQREG_CACHE", str(tmp_path))
    monkeypatch.setitem(sys.modules, "causalchamber.datasets", None)
    with pytest.raises(ImportError, match="pip install causalchamber"):
        datasets.load_light_tunnel()
    monkeypatch.setitem(sys.modules, "causalchamber.datasets", SimpleNamespace(Dataset=download))
    data = datasets.load_light_tunnel()
    assert data.shape == (32, 13) and data.groupby("env")["ir_1"].mean()["red_mid"] == 1
    pd.testing.assert_frame_equal(datasets.load_light_tunnel(), data)


def test_worlds_follow_their_equation_for_y():
    sim = datasets.make_world("one odd site", n=20_000, random_state=1)
    for env, expected in ((1, sim.params[sim.causes]), (6, 0)):
        fit = smf.ols("y ~ " + "+".join(sim.causes), sim.data[sim.data["env"] == env]).fit()
        np.testing.assert_allclose(fit.params[sim.causes], expected, atol=0.05)
