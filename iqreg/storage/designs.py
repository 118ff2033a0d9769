"""The keys of a saved design. They are spelt out, so that renaming a field changes no file."""

from iqreg._plain import is_plain
from iqreg._shapes import Bend, Product, Shapes
from iqreg.design.design import Design
from iqreg.design.encoding import Encoding, Term
from iqreg.design.factors import Factor
from iqreg.design.namespace import Imported, importable
from iqreg.storage.archive import State


def _write_factor(factor: Factor) -> State:
    names, unsaved = {}, list(factor.unsaved)
    for name, value in factor.names.items():
        if is_plain(value):
            names[name] = {"value": value}
        elif home := importable(value):
            names[name] = {"module": home.module, "path": home.path}
        else:
            unsaved.append(name)
    return {
        "code": factor.code,
        "columns": factor.columns,
        "bare": factor.bare,
        "states": factor.states,
        "levels": factor.levels,
        "width": factor.width,
        "row_wise": factor.row_wise,
        "names": names,
        "unsaved": unsaved,
    }


def _read_factor(state: State) -> Factor:
    return Factor(
        code=state["code"],
        columns=state["columns"],
        bare=state["bare"],
        states=state["states"],
        levels=state["levels"],
        width=state["width"],
        row_wise=state["row_wise"],
        names={
            name: saved["value"] if "value" in saved else Imported(saved["module"], saved["path"])
            for name, saved in state["names"].items()
        },
        unsaved=state["unsaved"],
    )


def _write_shapes(shapes: Shapes) -> State:
    return {
        "n_terms": shapes.n_terms,
        "n_columns": shapes.n_columns,
        "bends": [
            {"term": b.term, "column": b.column, "knots": b.knots, "heights": b.heights}
            for b in shapes.bends
        ],
        "products": [
            {"terms": p.terms, "pairs": p.pairs, "limits": p.limits, "means": p.means}
            for p in shapes.products
        ],
    }


def _read_shapes(state: State) -> Shapes:
    return Shapes(
        state["n_terms"],
        state["n_columns"],
        tuple(Bend(b["term"], b["column"], b["knots"], b["heights"]) for b in state["bends"]),
        tuple(Product(p["terms"], p["pairs"], p["limits"], p["means"]) for p in state["products"]),
    )


def _write_encoding(encoding: Encoding) -> State:
    return {
        "names": encoding.names,
        "intercept": encoding.intercept,
        "constant": encoding.constant,
        "shapes": None if encoding.shapes is None else _write_shapes(encoding.shapes),
        "terms": [
            {"name": t.name, "factors": t.factors, "columns": t.columns, "blocks": t.blocks}
            for t in encoding.terms
        ],
        "factors": [_write_factor(factor) for factor in encoding.factors.values()],
    }


def _read_encoding(state: State) -> Encoding:
    return Encoding(
        names=state["names"],
        intercept=state["intercept"],
        constant=state["constant"],
        shapes=state["shapes"] and _read_shapes(state["shapes"]),
        terms=[Term(t["name"], t["factors"], t["columns"], t["blocks"]) for t in state["terms"]],
        factors={saved["code"]: _read_factor(saved) for saved in state["factors"]},
    )


def write_design(design: Design) -> State:
    return {
        "x": design.x,
        "y": design.y,
        "weights": design.weights,
        "groups": design.groups,
        "starts": design.starts,
        "order": design.order,
        "index": design.index,
        "response": design.response,
        "formula": design.formula,
        "keep": design.keep,
        "env_name": design.env_name,
        "env_columns": design.env_columns,
        "weights_columns": list(design.weights_columns),
        "groups_columns": list(design.groups_columns),
        "curves": design.curves,
        "variables": design.variables,
        "env_labels": design.env_labels,
        "env_weights": design.env_weights,
        "env_intercepts": design.env_intercepts,
        "n_missing": design.n_missing,
        "n_weightless": design.n_weightless,
        "clusters": design.clusters,
        "outcome": design.outcome and _write_factor(design.outcome),
        "encoding": _write_encoding(design.encoding),
    }


def read_design(state: State) -> Design:
    return Design(
        x=state["x"],
        y=state["y"],
        weights=state["weights"],
        groups=state["groups"],
        starts=state["starts"],
        order=state["order"],
        index=state["index"],
        response=state["response"],
        formula=state["formula"],
        keep=state["keep"],
        env_name=state["env_name"],
        env_columns=state["env_columns"],
        weights_columns=tuple(state["weights_columns"]),
        groups_columns=tuple(state["groups_columns"]),
        curves=state["curves"],
        variables=state["variables"],
        env_labels=state["env_labels"],
        env_weights=state["env_weights"],
        env_intercepts=state["env_intercepts"],
        n_missing=state["n_missing"],
        n_weightless=state["n_weightless"],
        clusters=state["clusters"],
        outcome=state["outcome"] and _read_factor(state["outcome"]),
        encoding=_read_encoding(state["encoding"]),
    )
