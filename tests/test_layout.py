"""Imports point one way, and heavy libraries stay where they belong."""

import ast
from pathlib import Path

import pytest
from helpers import python

import iqreg

ROOT = Path(iqreg.__file__).parent
CHAIN = ["core", "search", "estimators", "inference", "results", "model", "discovery"]
ALLOWED = {layer: set(CHAIN[:i]) for i, layer in enumerate(CHAIN)}
for layer in CHAIN[4:]:
    ALLOWED[layer] |= {"design", "plots"}
ALLOWED |= {
    "design": set(),
    "plots": set(),
    "datasets": {"design"},
    "baselines": ALLOWED["discovery"],
}
HOMES = {"numba": {"core"}, "patsy": {"design"}, "matplotlib": {"plots", "results", "discovery"}}


def imports(layer):
    for file in [*(ROOT / layer).glob("*.py"), *ROOT.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports(layer):
    found = list(imports(layer))
    used = {parts[1] for parts in found if parts[0] == "iqreg" and len(parts) > 1} & set(ALLOWED)
    assert found and used <= ALLOWED[layer] | {layer}
    libraries = {parts[0] for parts in found}
    assert all(layer in HOMES[library] for library in libraries & set(HOMES))
    assert layer not in CHAIN[:4] or "pandas" not in libraries


def test_importing_leaves_plotting_for_later():
    assert (
        python("import sys, iqreg; print({'matplotlib', 'statsmodels'} & set(sys.modules))")
        == "set()\n"
    )
