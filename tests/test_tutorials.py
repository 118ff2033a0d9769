"""The notebooks run, and what their text claims is true."""

import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "tutorials"
FILES = {
    "4_sachs_network": ("SACHS", "sachs.csv"),
    "5_light_tunnel": ("LIGHT_TUNNEL", "light_tunnel.csv.gz"),
}
# Checked in each notebook's own kernel, after its last cell.
CLAIMS = {
    "1_first_fit": [
        'abs(pooled.params["x1"] - 3) > 1 and (pooled.pvalues[["x7", "x8", "x10"]] < 0.001).all()',
        "res.selected == res.causes == sim.causes",
        'errors["invariant"] < errors["pooled"] / 2',
    ],
    "2_tail_causes": [
        '"x3" not in process.selected[0.5] and "x3" in process.selected[0.9]',
        'tests["x3"].pvalue < 1e-20 and 0.01 < tests["x1"].pvalue < 0.03 < tests["x2"].pvalue',
        "abs(covered - 0.8) < 0.02",
    ],
    "3_wages_by_region": [
        'res.verdict == "nearly invariant" and len(res.selected) == 6 and 0.04 < res.drift < 0.06',
        "res.causes == []",
        'res.diagnostics().loc["south", "share_below"] > 0.53',
        "test.pvalue < 0.001 and test.statistic < 0.7 * res.invariance_test().statistic",
        'abs(mean["loss"] / mean["pooled_loss"] - 1) < 0.01',
        'levels.heterogeneity().eval("between_sd / effect")["education"] < 0.2',
    ],
    "4_sachs_network": [
        'graph.has_edge("ERK", "AKT") and graph.has_edge("AKT", "ERK")',
        'score["precision"] < 0.5',
    ],
    "5_light_tunnel": [
        'res.causes == ["red", "green", "blue"] and res.set_aside == ["t_ir_1_weak"]',
        'res.diagnostics().loc["t_ir_1_weak", "share_below"] > 0.98',
        'res.verdict == "nearly invariant" and res.drift < res.pooled_drift / 3',
        'errors["pooled"].idxmax() == "t_vis_1_strong"',
        'errors["pooled"].max() > 2.5 * errors["invariant"].max()',
        'errors.eval("pooled / invariant").between(0.7, 0.8).sum() == len(errors) - 1 == 4',
        'net.score(truth)["recall"] > 0.9 and net.score(truth)["precision"] == 1',
        'set(net.undirected["reason"]) == {"a change in one does not reach the other"}',
    ],
    "6_class_size_by_school": [
        '(small := effect.table.xs("small - regular", level=1))["lower"][0.5] > 0',
        '(abs(small["effect"][[0.1, 0.5, 0.9]] - [10, 17, 30]) < 1).all()',
        'effect.tests.loc["regular+aide - regular", "no effect"] > 0.3',
        'effect.tests.loc["small - regular", "same at every tau"] < 0.01',
        'small["between_sd"][0.5] > small["effect"][0.5] and small["new_site_lower"][0.5] < 0',
        '(kinds := by_kind.loc[0.5].loc["small - regular"])["effect"].idxmax() == "inner-city"',
        'kinds["explained"].max() < 0.05 < kinds["pvalue"].min()',
    ],
    "7_reference_limits": [
        "1.7 < limits[0.95][90] / limits[0.95][55] < 2.4",
        "(limits[0.95].diff() / [1, 15, 20]).dropna().is_monotonic_increasing",
        'not process.diagnostics()["misfit"].any() and centiles[0] > 0.9 > 0.6 > centiles[1] > 0.4',
        '0.025 < margins["effect"]["age"].item() < 0.035 and margins["lower"]["sex"].item() > 0',
    ],
    "8_survival_times": [
        'patients["event"].mean() < 0.4 and res.invariance_test().pvalue > 0.05',
        '(abs(ratios["ratio"] - [1.7, 1.2]) < 0.08).all() and process.taus == [0.1, 0.25, 0.5]',
        '(effect.table["effect"] > 0).all() and (effect.table["lower"] < 0.1).all()',
        '0.08 < survival.table["effect"].iloc[1] < 0.12',
    ],
}


def test_demo(capsys):
    runpy.run_path(str(FOLDER / "demo.py"))
    assert "3 of 12" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, shared, monkeypatch, tmp_path):
    nbclient, nbformat = (
        pytest.importorskip(name, reason="needs the dev extra") for name in ("nbclient", "nbformat")
    )
    if path.stem in FILES:
        variable, name = FILES[path.stem]
        monkeypatch.setenv(variable, str(shared(name).resolve()))
    notebook = nbformat.read(path, 4)
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[path.stem]]
    nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
