"""Checks of a fit's options that depend on the model, or on what the fit is for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iqreg.design.design import Design
from iqreg.design.environments import find_environments
from iqreg.estimators.options import Options
from iqreg.inference.submodels import COV_TYPES
from iqreg.selection.constants import TOLERANCE


def one_cohort_options(design: Design, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of plain quantile regression, if no option asks to select or compare."""
    harmless = {
        "gamma": (None, 0, *["auto"] * (given["estimator"] == "adaptive")),
        "estimator": ("adaptive", *["ks-iqr"] * (given.get("gamma") == 0)),
        "set_aside": (True, False, None),
        "tolerance": (TOLERANCE,),
        "max_terms": (None,),
        "optimizer": ("auto",),
        "cov_type": set(COV_TYPES) - {"environments"},
    }
    for name, allowed in harmless.items():
        value = given.get(name, next(iter(allowed)))
        if pd.api.types.is_list_like(value) or not any(value == each for each in allowed):
            design.require_environments(f"{name}={value!r}", f"; or leave {name} out")
    return {"gamma": 0, "set_aside": False}


def named_aside(design: Design, set_aside: Any) -> tuple[int, ...] | None:
    """The positions of those named; None lets the fit find them."""
    if set_aside is None or isinstance(set_aside, bool | np.bool_):
        return None if set_aside else ()
    found = find_environments(set_aside, design.env_labels, "set_aside")
    if len(design.env_labels) - len(found) < 2:
        raise ValueError("set_aside must leave at least two environments to compare; name fewer.")
    return found


def check_poolable(options: Options, has_curves: bool) -> None:
    """Rubin's rules need one model in every imputation, and statsmodels' take errors as normal."""
    obstacles = {
        "fits that select their terms; pass gamma=0 in fit_kwds": options.gamma != 0
        or options.max_terms is not None,
        "curves that each fit chooses; write a fixed spline, such as cr(x, df=4)": has_curves,
        "cov_type='environments', whose degrees of freedom it would drop": options.cov_type
        == "environments",
    }
    for what, met in obstacles.items():
        if met:
            raise ValueError(
                f"start_params is for multiple imputation, which cannot pool {what}. For a single "
                "fit, leave start_params out."
            )
