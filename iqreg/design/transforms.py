"""patsy's stateful transforms, with their state kept as plain data.

What a spline learns is kept as its documented arguments, so that a saved formula does
not depend on patsy's internals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy

from iqreg._typing import Bools
from iqreg.design.formula_checks import SURFACE
from iqreg.design.limits import check_design_size
from iqreg.exceptions import DataWarning, warn

State = dict[str, Any]


@dataclass(frozen=True)
class Declared:
    """The value of C(...)."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _moments(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    return {
        "mean": x.mean(axis=0) if center else 0.0,
        "sd": x.std(axis=0, ddof=ddof) if rescale else 1.0,
    }


def _width(function: Any, args: list[Any], kwargs: dict[str, Any]) -> int:
    """About how many columns a transform will make."""
    if function is patsy.te:
        return prod(arg.size // len(arg) for arg in args)
    given = dict(zip(("df", "knots"), args[1:], strict=False)) | kwargs
    if function not in (patsy.bs, patsy.cr, patsy.cc):
        return 1
    return (
        int(df) if isinstance(df := given.get("df"), Integral) else np.size(given.get("knots", 0))
    )


def _learn(function: Any, args: list[Any], kwargs: dict[str, Any]) -> State:
    if function is patsy.center:
        return _moments(args[0], rescale=False)
    if function is patsy.standardize:
        return _moments(*args, **kwargs)
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    learned = vars(transform)  # patsy has no accessors for it
    if function is patsy.te:
        return {"constraints": learned["_constraints"]}
    if function not in (patsy.bs, patsy.cr, patsy.cc):
        return dict(learned)
    knots = learned["_all_knots"]
    state = {"lower_bound": knots[0], "upper_bound": knots[-1]}
    if function is not patsy.bs:
        return {**state, "knots": knots[1:-1], "constraints": learned["_constraints"]}
    order = int(learned["_degree"]) + 1
    intercept = transform.transform(args[0][:1], *args[1:], **kwargs).shape[1] == len(knots) - order
    return {
        **state,
        "knots": knots[order:-order],
        "degree": order - 1,
        "include_intercept": intercept,
    }


def _apply(function: Any, state: State, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if function in (patsy.center, patsy.standardize):
        return (args[0] - state["mean"]) / state["sd"]
    if function is patsy.te:
        return function(*args, **state)
    if function is patsy.bs:
        low, high = state["lower_bound"], state["upper_bound"]
        if args[0].min() < low or args[0].max() > high:
            raise ValueError(
                f"some values lie outside the spline's range, {low:g} to {high:g}. Fit with wider "
                "lower_bound and upper_bound, or with cr(), which extrapolates"
            )
    if function in (patsy.bs, patsy.cr, patsy.cc):
        # Explicit bounds and knots leave nothing to learn, so two rows are enough.
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(np.array([state["lower_bound"], state["upper_bound"]]), **state)
        transform.memorize_finish()
        return transform.transform(args[0], **state)
    transform = function.__patsy_stateful_transform__()
    vars(transform).update(state)
    return transform.transform(*args, **kwargs)


class TransformStates:
    """The states of the transforms in one factor, in the order of their calls."""

    def __init__(self, rows: Bools, states: list[State] | None) -> None:
        """Learn from ``rows`` if ``states`` is None; other rows come out as NaN."""
        self.rows, self.learning = rows, states is None
        self.states, self.calls = states or [], 0

    def wrap(self, value: Any) -> Any:
        if value is patsy.builtins.C:
            return Declared
        return self._stateful(value) if hasattr(value, "__patsy_stateful_transform__") else value

    def _stateful(self, function: Any) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            n = len(args) if function is patsy.te else 1
            data = [np.asarray(arg, np.float64) for arg in args[:n]]
            rows = self.rows.copy()
            for values in data:
                rows &= ~np.isnan(values.reshape(len(rows), -1)).any(axis=1)
                if self.learning and np.isinf(values[rows]).any():
                    raise ValueError("its argument has infinite values; drop or recode those rows")
            self.calls += 1
            if not rows.any():
                return pd.Series(np.full(len(rows), np.nan))
            given = [*(values[rows] for values in data), *args[n:]]
            if self.learning and function is patsy.te and any(v.ndim == 1 for v in data):
                warn(
                    "te() of plain variables is their product here, and not mgcv's smooth. "
                    f"{SURFACE} For the product, write x:z.",
                    DataWarning,
                )
            if self.learning:
                check_design_size(len(rows), {"The spline": _width(function, given, kwargs)})
                self.states.append(_learn(function, given, kwargs))
            known = np.asarray(_apply(function, self.states[self.calls - 1], given, kwargs))
            out = np.full((len(rows), *known.shape[1:]), np.nan)
            out[rows] = known
            return pd.Series(out) if out.ndim == 1 else out

        return call
