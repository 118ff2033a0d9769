"""Fitting every variable on the others, and counting the votes for each edge."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations, permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iqreg._parallel import Workers
from iqreg._validation import choice, flag, fractions, listing, lists_options, positive, suggestion
from iqreg.design.environments import environment_weights, find_environments
from iqreg.discovery.cells import Cells, read_cells
from iqreg.discovery.network import DiscoveredNetwork, check_thresholds
from iqreg.discovery.tasks import Answer, Plan, run_task
from iqreg.estimators.ksiqr import far_from_order_one
from iqreg.estimators.options import Options
from iqreg.exceptions import FailedFitWarning, IQRegWarning, UnitsWarning, warn
from iqreg.model import DECILES
from iqreg.search import BUILT_IN, Optimizer
from iqreg.selection.constants import TOLERANCE


class _Defaults(NamedTuple):
    taus: tuple[float, ...]
    thresholds: tuple[float, float]
    min_coefficient: float
    orient: bool


# KS-IQR's are the paper's. The adaptive ones were chosen on simulated networks.
_DEFAULTS = {
    "adaptive": _Defaults((0.25, 0.5, 0.75), (0.9, 0.6), 0.0, True),
    "ks-iqr": _Defaults(DECILES, (0.6, 0.3), 0.01, False),
}


@lists_options
def discover(
    data: Any,
    env: Any,
    *,
    variables: Sequence[Hashable] | None = None,
    taus: Iterable[float] | None = None,
    environments: str = "pairs",
    targets: Mapping[Any, Any] | None = None,
    standardize: str | None = None,
    thresholds: tuple[float, float] | None = None,
    min_coefficient: float | None = None,
    orient: bool | None = None,
    estimator: str = "adaptive",
    gamma: float | str | None = None,
    tolerance: float = TOLERANCE,
    set_aside: bool = True,
    bandwidth: float | None = None,
    kernel: str = "gaussian",
    optimizer: str | Optimizer = "auto",
    max_terms: int | None = None,
    env_weights: str | Mapping[Any, float] = "size",
    random_state: Any = 0,
    cache: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> DiscoveredNetwork:
    """Find the direct causes of every variable in a table.

    Each variable is fitted on all the others, in each group of environments and at each
    tau, and every fit votes for an edge from each variable that it selects. A fit that
    fails has no vote. Nor has one in which ``gamma="auto"`` gives the verdict "none", which
    is what an intervention on the response looks like.

    Parameters
    ----------
    data : table
        Numeric columns and the environments. Incomplete rows are dropped, with a warning.
    env : str, list of str, or array
    variables : list, optional
        By default, every column but env.
    taus : list of float, optional
        By default the quartiles, or the deciles for KS-IQR.
    environments : {"pairs", "all"}
        Fit in every pair of environments, or once in all of them. "all" is faster and sees
        more, if at most a quarter of the environments intervene on any one variable, or if
        ``targets`` names them.
    targets : mapping, optional
        From an environment to the variable, or list of variables, that it is known to have
        intervened on. It is left out when one of them is the response.
    standardize : {None, "within"}
        "within" gives each variable mean 0 and standard deviation 1 in each environment,
        as Fu and Jiang's analysis does. That changes slopes between environments.
    thresholds : (float, float), optional
        Keep an edge whose frequency exceeds the first at some tau, or the second on
        average. By default (0.9, 0.6), or (0.6, 0.3) for KS-IQR.
    min_coefficient : float, optional
        The size that a coefficient must exceed to count: 0, or 0.01 for KS-IQR.
    orient : bool, optional
        Keep an edge only if it is more frequent than its reverse, which rules out feedback
        between two variables. By default True, or False for KS-IQR.
    set_aside : bool
        Whether a fit may set odd environments aside.
    estimator, gamma, tolerance, bandwidth, kernel, optimizer, max_terms, random_state
        As in `InvariantQuantReg.fit`.
    env_weights : {"size", "equal"} or mapping
    cache : path, optional
        A folder for finished fits. A repeated or interrupted run takes them from there.
        Fits with an optimizer of your own are not cached, since its code may change.
    n_jobs : int, optional
        joblib's number of workers. ``joblib.parallel_config`` chooses the backend.
    progress : bool

    Returns
    -------
    DiscoveredNetwork

    Examples
    --------
    >>> from iqreg.datasets import make_random_network
    >>> sim = make_random_network(500, p=3, n_env=4, random_state=1)
    >>> net = discover(sim.data, "env", taus=[0.5])
    >>> list(net.edges.columns)
    ['source', 'target', 'max_frequency', 'mean_frequency', 'criterion']
    """
    options = Options.checked(
        0.5,
        estimator=estimator,
        gamma=gamma,
        bandwidth=bandwidth,
        kernel=kernel,
        optimizer=optimizer,
        max_terms=max_terms,
        random_state=random_state,
        tolerance=tolerance,
        set_aside=None if flag("set_aside", set_aside) else (),
    )
    defaults = _DEFAULTS[options.estimator]
    levels = fractions("taus", defaults.taus if taus is None else taus)
    limits = check_thresholds(defaults.thresholds if thresholds is None else thresholds)
    least = defaults.min_coefficient if min_coefficient is None else min_coefficient
    least = positive("min_coefficient", least, zero=True)
    orient = flag("orient", defaults.orient if orient is None else orient)
    pairs = choice("environments", environments, ("pairs", "all")) == "pairs"
    if standardize not in (None, "within"):
        raise ValueError(f"standardize must be None or 'within'; got {standardize!r}.")
    cells = read_cells(data, env, variables, standardize == "within")
    weights = environment_weights(env_weights, cells.labels, np.bincount(cells.env).astype(float))
    if options.estimator == "ks-iqr":
        _check_units(cells)
    folder = None if cache is None else Path(cache).expanduser().resolve()
    if folder is not None and type(options.optimizer) not in BUILT_IN.values():
        warn(
            "The cache is not used, as it cannot tell when your optimizer's code changes.",
            IQRegWarning,
        )
        folder = None
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    plan = Plan([str(name) for name in cells.variables], levels, options, folder)
    codes = range(len(cells.labels))
    hit, keys, tasks = _targeted(cells, targets), [], []
    for whole in combinations(codes, 2) if pairs else [tuple(codes)]:
        parts = {}
        for target in range(len(cells.variables)):
            if len(group := tuple(e for e in whole if (e, target) not in hit)) < 2:
                continue
            if group not in parts:
                rows = np.isin(cells.env, group)
                parts[group] = cells.values[rows], cells.env[rows]
            keys.append((group, target))
            tasks.append((plan, *parts[group], target, {e: float(weights[e]) for e in group}))
    if not tasks:
        raise ValueError(
            "targets leaves no variable with two environments that did not intervene on it."
        )
    answers = Workers(n_jobs, progress).run(run_task, tasks, "discovery")
    frequencies, failures = _count(cells, levels, dict(zip(keys, answers, strict=True)), least)
    n_fits = len(tasks) * len(levels)
    if len(failures) == n_fits:
        raise ValueError(f"Every fit failed. The first error was: {failures['error'][0]}")
    if len(failures):
        warn(
            f"{len(failures)} of {n_fits} fits failed and have no vote; see .failures. The first, "
            f"of {failures['target'][0]!r}, said: {failures['error'][0]}",
            FailedFitWarning,
        )
    return DiscoveredNetwork(cells.variables, frequencies, failures, limits, orient, n_fits)


def _targeted(cells: Cells, targets: Mapping[Any, Any] | None) -> set[tuple[int, int]]:
    """The (environment, variable) pairs of known interventions."""
    if targets is not None and not isinstance(targets, Mapping):
        raise TypeError(
            f"targets must map each environment to variables, as in {{'knockout': ['x1']}}; got "
            f"{targets!r}."
        )
    hit = set()
    for label, names in (targets or {}).items():
        (e,) = find_environments([label], cells.labels, "targets")
        for name in names if pd.api.types.is_list_like(names) else [names]:
            if name not in cells.variables:
                raise ValueError(
                    f"targets names {name!r}, which is not a "
                    f"variable.{suggestion(name, cells.variables)} The variables are "
                    f"{listing(cells.variables, 12)}."
                )
            hit.add((e, cells.variables.index(name)))
    return hit


def _check_units(cells: Cells) -> None:
    columns = zip(cells.variables, cells.values.T, strict=True)
    if odd := [name for name, values in columns if far_from_order_one(values)]:
        warn(
            "KS-IQR's gamma and bandwidth assume residuals and columns of order 1, but "
            f"{listing(odd)} are not. Pass "
            "standardize='within', or use the unit-free estimator='adaptive'.",
            UnitsWarning,
        )


def _count(
    cells: Cells,
    taus: list[float],
    answers: Mapping[tuple[tuple[int, ...], int], Answer],
    least: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of frequencies, and the table of failures."""
    names, p = cells.variables, len(cells.variables)
    votes, voters, failures = np.zeros((p, p, len(taus))), np.zeros((p, len(taus)), int), []
    for (group, target), answer in answers.items():
        for t, entry in enumerate(answer):
            if "error" in entry:
                labels = tuple(cells.labels[e] for e in group)
                failures.append((names[target], labels, taus[t], entry["error"]))
            elif entry["invariant"]:
                votes[:, target, t] += np.abs(entry["slopes"]) > least
                voters[target, t] += 1
    rows = [
        (names[i], names[j], tau, voters[j, t], votes[i, j, t] / max(voters[j, t], 1))
        for i, j in permutations(range(p), 2)
        for t, tau in enumerate(taus)
    ]
    return (
        pd.DataFrame(rows, columns=["source", "target", "tau", "fits", "frequency"]),
        pd.DataFrame(failures, columns=["target", "environments", "tau", "error"]),
    )
