"""Every method's coefficients in one table."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from iqreg._validation import choice, fraction, lists_options
from iqreg.baselines import EILLS, ICP, IRM, AnchorRegression, HiddenICP, PooledQuantReg
from iqreg.design import build
from iqreg.design.design import Design
from iqreg.design.namespace import caller_namespace
from iqreg.exceptions import FailedFitWarning, warn
from iqreg.model import model_of

_METHODS: dict[str, Callable[[Design, float], Any]] = {
    "adaptive": lambda design, tau: model_of(design).fit(tau),
    "ks-iqr": lambda design, tau: model_of(design).fit(tau, estimator="ks-iqr"),
    "pooled": lambda design, tau: PooledQuantReg(design).fit(tau),
    "eills": lambda design, _: EILLS(design).fit(),
    "icp": lambda design, _: ICP(design).fit(),
    "hidden-icp": lambda design, _: HiddenICP(design).fit(),
    "anchor": lambda design, _: AnchorRegression(design).fit(),
    "irm": lambda design, _: IRM(design).fit(),
}


@lists_options
def compare(
    formula: str,
    data: Any,
    env: Any,
    *,
    tau: float = 0.5,
    methods: Iterable[str] | None = None,
    env_weights: str | Mapping[Any, float] = "size",
    missing: str = "drop",
) -> pd.DataFrame:
    """Fit several methods with their defaults, and set their coefficients side by side.

    Parameters
    ----------
    formula, data, env, env_weights, missing
        As in `InvariantQuantReg.from_formula`.
    tau : float
        The quantile for "adaptive", "ks-iqr" and "pooled". The others fit the mean.
    methods : list of str, optional
        By default those three, "eills", "icp", "hidden-icp", "anchor" and "irm".

    Returns
    -------
    DataFrame
        A row per design column and a column per method. A method that cannot run on
        these data gives NaN, with a warning.

    Examples
    --------
    >>> from iqreg.datasets import make_model1
    >>> table = compare("y ~ .", make_model1(500).data, "env", methods=["adaptive", "pooled"])
    >>> (table.loc["x7"] != 0).tolist()
    [False, True]
    """
    names = _METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    chosen, tau = [choice("each method", name, _METHODS) for name in names], fraction("tau", tau)
    args = build.ModelArguments(env, env_weights=env_weights, missing=missing)
    design = build.from_formula(formula, data, args, caller_namespace())
    table = pd.DataFrame(np.nan, design.encoding.names, chosen)
    for name in chosen:
        try:
            table[name] = _METHODS[name](design, tau).params
        except ValueError as error:
            warn(f"{name} could not be fitted: {error}", FailedFitWarning)
    return table
