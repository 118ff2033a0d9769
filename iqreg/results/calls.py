"""The call that gives a result, written out from what the result stores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iqreg.design.design import Design
from iqreg.estimators.options import Options
from iqreg.results.specification import NumericDesign

_MOST_CHARACTERS = 400  # of one argument


def _spelt(value: Any) -> str:
    """Rows of data are never written out."""
    if value is ... or isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return "..."
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _MOST_CHARACTERS or isinstance(value, str) else "..."


def call(name: str, *first: str, **given: Any) -> str:
    """``first`` is code. Arguments that are None are left out."""
    named = [f"{key}={_spelt(value)}" for key, value in given.items() if value is not None]
    return f"{name}({', '.join([*first, *named])})"


def _columns(names: Any, used: bool) -> Any:
    return (names[0] if len(names) == 1 else list(names)) if len(names) else ... if used else None


def model_call(design: Design) -> str:
    sizes, weights = np.diff(design.starts), design.env_weights
    if len(design.y) and design.weights is not None:
        sizes = np.add.reduceat(design.weights, design.starts[:-1])
    by_size = np.allclose(weights, sizes / sizes.sum())
    given = {
        "env": _columns(design.env_columns, not design.one_cohort),
        "keep": [design.encoding.terms[t].name for t in design.keep] or None,
        "env_intercepts": design.env_intercepts or None,
        "env_weights": None if by_size else "equal" if np.ptp(weights) < 1e-12 else ...,
        "weights": _columns(design.weights_columns, design.weights is not None),
        "groups": _columns(design.groups_columns, design.n_clusters is not None),
        "curves": design.curves or None,
        "subset": ... if design.has_subset else None,
    }
    if design.formula is None:
        return call("model = InvariantQuantReg", "endog", "exog", **given)
    return call("model = InvariantQuantReg.from_formula", repr(design.formula), "data", **given)


def _changed(options: Options, design: Design) -> Mapping[str, Any]:
    """The options that differ from their defaults."""
    usual = Options.checked(options.tau, estimator=options.estimator)
    names = [
        "gamma",
        "bandwidth",
        "kernel",
        "optimizer",
        "max_terms",
        "seed",
        "cov_type",
        "tolerance",
        "set_aside",
    ]
    changed = {n: getattr(options, n) for n in names if getattr(options, n) != getattr(usual, n)}
    if "set_aside" in changed:
        changed["set_aside"] = [design.env_labels[e] for e in changed["set_aside"]] or False
    if design.one_cohort:  # the model sets these two itself
        changed |= {"gamma": None, "set_aside": None}
    estimator = None if options.estimator == "adaptive" else options.estimator
    return {"estimator": estimator, "random_state": changed.pop("seed", None), **changed}


def fit_call(numeric: NumericDesign, options: Options, method: str, first: Any, **more: Any) -> str:
    design, more = numeric.design, more | {"moments": None if numeric.extra is None else ...}
    fit = call(f"model.{method}", repr(first), **more, **_changed(options, design))
    return f"{model_call(design)}\n{fit}"
