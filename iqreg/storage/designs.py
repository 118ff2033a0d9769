"""The keys of a saved design."""

from iqreg._plain import is_plain
from iqreg._shapes import Bend, Group, Product, Shapes
from iqreg.design.censoring import Censoring
from iqreg.design.design import Design
from iqreg.design.encoding import Encoding, Term
from iqreg.design.factors import Factor
from iqreg.design.namespace import Imported, importable
from iqreg.design.response import Scale
from iqreg.storage.archive import Keys, State

_FACTOR = Keys("code columns bare states levels width row_wise unsaved")
_BEND = Keys("term column knots heights")
_GROUP = Keys("columns values")
_PRODUCT = Keys("terms pairs limits means")
_SHAPES = Keys("n_terms n_columns")
_TERM = Keys("name factors columns blocks")
_ENCODING = Keys("names intercept constant")
_DESIGN = Keys(
    "x y weights groups starts order index response formula keep curves variables clusters "
    "env_name env_columns env_labels env_weights env_intercepts n_missing n_weightless sides "
    "has_subset"
)
_CENSORING = Keys("exclusive n_left n_right lowest highest")
_SCALE = Keys("values labels")


def _write_factor(factor: Factor) -> State:
    names, unsaved = {}, list(factor.unsaved)
    for name, value in factor.names.items():
        if is_plain(value):
            names[name] = {"value": value}
        elif home := importable(value):
            names[name] = {"module": home.module, "path": home.path}
        else:
            unsaved.append(name)
    return _FACTOR.write(factor) | {"names": names, "unsaved": unsaved}


def _read_factor(state: State) -> Factor:
    names = {
        name: saved["value"] if "value" in saved else Imported(saved["module"], saved["path"])
        for name, saved in state["names"].items()
    }
    return Factor(**_FACTOR.read(state), names=names)


def _write_shapes(shapes: Shapes) -> State:
    return _SHAPES.write(shapes) | {
        "bends": [
            _BEND.write(bend) | {"group": bend.group and _GROUP.write(bend.group)}
            for bend in shapes.bends
        ],
        "products": [_PRODUCT.write(product) for product in shapes.products],
    }


def _read_shapes(state: State) -> Shapes:
    return Shapes(
        **_SHAPES.read(state),
        bends=tuple(
            Bend(**_BEND.read(bend), group=bend["group"] and Group(**_GROUP.read(bend["group"])))
            for bend in state["bends"]
        ),
        products=tuple(Product(**_PRODUCT.read(product)) for product in state["products"]),
    )


def _write_encoding(encoding: Encoding) -> State:
    return _ENCODING.write(encoding) | {
        "shapes": None if encoding.shapes is None else _write_shapes(encoding.shapes),
        "terms": [_TERM.write(term) for term in encoding.terms],
        "factors": [_write_factor(factor) for factor in encoding.factors.values()],
    }


def _read_encoding(state: State) -> Encoding:
    return Encoding(
        **_ENCODING.read(state),
        shapes=state["shapes"] and _read_shapes(state["shapes"]),
        terms=[Term(**_TERM.read(term)) for term in state["terms"]],
        factors={saved["code"]: _read_factor(saved) for saved in state["factors"]},
    )


def write_design(design: Design) -> State:
    return _DESIGN.write(design) | {
        "weights_columns": list(design.weights_columns),
        "groups_columns": list(design.groups_columns),
        "outcome": design.outcome and _write_factor(design.outcome),
        "censoring": design.censoring and _CENSORING.write(design.censoring),
        "scale": design.scale and _SCALE.write(design.scale),
        "encoding": _write_encoding(design.encoding),
    }


def read_design(state: State) -> Design:
    return Design(
        **_DESIGN.read(state),
        weights_columns=tuple(state["weights_columns"]),
        groups_columns=tuple(state["groups_columns"]),
        outcome=state["outcome"] and _read_factor(state["outcome"]),
        censoring=state["censoring"] and Censoring(**_CENSORING.read(state["censoring"])),
        scale=state["scale"] and Scale(**_SCALE.read(state["scale"])),
        encoding=_read_encoding(state["encoding"]),
    )
