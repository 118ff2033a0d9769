"""Imports point one way, and heavy libraries stay where they belong."""

import ast
import pydoc
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from helpers import python

import iqreg
from iqreg.core.response import Response

ROOT = Path(iqreg.__file__).parent
ALLOWED = {"core": set(), "design": set(), "report": set(), "datasets": {"design"}}
ALLOWED["search"] = ALLOWED["inference"] = ALLOWED["graphs"] = ALLOWED["curves"] = {"core"}
ALLOWED["selection"] = {"core", "search", "inference", "graphs"}
ALLOWED["estimators"] = ALLOWED["selection"] | {"selection", "curves"}
ALLOWED["studies"] = ALLOWED["estimators"] | {"estimators"}
NUMERICAL = ALLOWED["studies"] | {"studies"}
ALLOWED["storage"] = ALLOWED["studies"] | {"design"}
ALLOWED["results"] = NUMERICAL | {"design", "storage", "report"}
ALLOWED["model"] = ALLOWED["results"] | {"results"}
ALLOWED["discovery"] = ALLOWED["baselines"] = ALLOWED["sklearn"] = ALLOWED["model"] | {"model"}
HOMES = {"numba": {"core"}, "patsy": {"design"}, "matplotlib": {"report", "results", "discovery"}}
MODULES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imports(file):
    """The modules that a file imports, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports(layer):
    files = [file for name, file in MODULES.items() if name.split(".")[1:2] == [layer]]
    found = [name.split(".") for file in files for name in imports(file)]
    used = {parts[1] for parts in found if parts[0] == "iqreg"} & set(ALLOWED)
    assert found and used <= ALLOWED[layer] | {layer}
    libraries = {parts[0] for parts in found}
    assert all(layer in HOMES[library] for library in libraries & set(HOMES))
    assert layer not in NUMERICAL or "pandas" not in libraries


def test_no_import_cycles():
    graph = {name: set(imports(file)) & set(MODULES) for name, file in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_importing_leaves_plotting_for_later():
    code = "import sys, iqreg; print({'matplotlib', 'statsmodels', 'sklearn'} & set(sys.modules))"
    assert python(code) == "set()\n"


def test_only_its_own_module_knows_the_kind_of_response():
    kinds = [kind.__name__ for kind in Response.__subclasses__()]
    asking = {
        name for name, file in MODULES.items() if any(k in file.read_text("utf-8") for k in kinds)
    }
    assert asking == {"iqreg.core.response", "iqreg.core.censoring"}


def test_help_shows_each_option_with_its_default():
    model = iqreg.InvariantQuantReg
    for method in (model.fit, model.fit_process, model.gamma_path, model.cross_validate):
        shown = pydoc.render_doc(method, renderer=pydoc.plaintext)
        assert "kernel: str = 'gaussian'" in shown and "**options" not in shown
