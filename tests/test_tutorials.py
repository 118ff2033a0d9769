"""The notebooks run, and the assertions in them back their claims."""

import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "tutorials"


def test_demo(capsys):
    runpy.run_path(str(FOLDER / "demo.py"))
    assert "3 of 12" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, shared, monkeypatch, tmp_path):
    nbclient, nbformat = (
        pytest.importorskip(name, reason="needs the dev extra") for name in ("nbclient", "nbformat")
    )
    if "sachs" in path.stem:
        monkeypatch.setenv("SACHS", str(shared("sachs.csv").resolve()))
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
