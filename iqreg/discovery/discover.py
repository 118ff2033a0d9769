"""`discover`: argument checks, defaults, and the choice between the graph and votes."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iqreg._parallel import Workers
from iqreg._typing import Ints
from iqreg._validation import choice, flag, fractions, listing, lists_options, positive, suggestion
from iqreg.design.environments import environment_weights, find_environments
from iqreg.discovery.by_graph import by_graph
from iqreg.discovery.by_votes import by_votes
from iqreg.discovery.complete_cases import CompleteCases, read_complete_cases
from iqreg.discovery.network import DiscoveredNetwork, NetworkTables, check_thresholds
from iqreg.discovery.nodewise import Plan
from iqreg.estimators.ksiqr import far_from_order_one
from iqreg.estimators.options import Options
from iqreg.exceptions import FailedFitWarning, IQRegWarning, UnitsWarning, warn
from iqreg.graphs.local_scores import CONTROL, TARGETED, UNKNOWN
from iqreg.model import DECILES, QUANTILES
from iqreg.search import BUILT_IN, Optimizer
from iqreg.selection.constants import TOLERANCE


class _Defaults(NamedTuple):
    taus: tuple[float, ...]
    thresholds: tuple[float, float]
    min_coefficient: float
    orient: bool


_MAX_NODES = 500
# KS-IQR's are the paper's. The others were chosen on simulated networks.
_DEFAULTS = {
    "graph": _Defaults(QUANTILES, (0.9, 0.6), 0.0, True),
    "adaptive": _Defaults((0.25, 0.5, 0.75), (0.9, 0.6), 0.0, True),
    "ks-iqr": _Defaults(DECILES, (0.6, 0.3), 0.01, False),
}


@lists_options
def discover(
    data: Any,
    env: Any,
    *,
    variables: Sequence[Hashable] | None = None,
    method: str | None = None,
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

    By default it finds the best-scoring DAG, allowing mechanisms to change between environments.
    Quantile regressions then estimate each edge, add edges that act only in a tail, and test
    invariance. An edge whose direction the environments do not support stays undirected.

    Parameters
    ----------
    data : table
        Numeric columns and the environments. Incomplete rows are dropped, with a warning.
    env : str, list of str, or array
    variables : list, optional
        By default, every column but env.
    method : {"graph", "votes"}, optional
        With "votes", each variable is fitted on all the others, in each group of environments and
        at each tau, and a fit that is invariant, or nearly, votes for edges from what it selects.
        That is the default if you set estimator, gamma, bandwidth, kernel, optimizer or set_aside,
        and for a very wide table.
    taus : list of float, optional
        By default the quartiles, with 0.1 and 0.9 for the graph; or the deciles for KS-IQR.
    environments : {"pairs", "all"}
        Whether votes come from every pair of environments, or from one fit in all of them. The
        graph always sees all at once.
    targets : mapping, optional
        From an environment to the variable, or list of variables, that it is known to have
        intervened on, or None for a control. It is left out when one of them is the response.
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
        Whether a fit may exclude outlying environments.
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
    >>> sim = make_random_network(500, p=6, n_env=5, random_state=1)
    >>> float(discover(sim.data, "env").score(sim.edges)["precision"])
    1.0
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
    if standardize not in (None, "within"):
        raise ValueError(f"standardize must be None or 'within'; got {standardize!r}.")
    cases = read_complete_cases(data, env, variables, standardize == "within")
    graph = _uses_graph(method, options, cases)
    defaults = _DEFAULTS["graph" if graph else options.estimator]
    quantiles = fractions("taus", defaults.taus if taus is None else taus)
    thresholds = check_thresholds(defaults.thresholds if thresholds is None else thresholds)
    cutoff = defaults.min_coefficient if min_coefficient is None else min_coefficient
    cutoff = positive("min_coefficient", cutoff, zero=True)
    orient = flag("orient", defaults.orient if orient is None else orient)
    pairs = choice("environments", environments, ("pairs", "all")) == "pairs"
    weights = environment_weights(env_weights, cases.labels, np.bincount(cases.env).astype(float))
    if options.estimator == "ks-iqr":
        _check_units(cases)
    folder = None if cache is None else Path(cache).expanduser().resolve()
    if folder is not None and type(options.optimizer) not in BUILT_IN.values():
        warn(
            "The cache is not used, as it cannot tell when your optimizer's code changes.",
            IQRegWarning,
        )
        folder = None
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    plan = Plan([str(name) for name in cases.variables], quantiles, options, folder)
    status = _intervention_status(cases, targets)
    workers = Workers(n_jobs, progress)
    if graph:
        tables = by_graph(cases, plan, status, weights, cutoff, workers)
    else:
        tables = by_votes(cases, plan, status == TARGETED, weights, cutoff, workers, pairs)
    _report_failures(tables)
    return DiscoveredNetwork(
        cases.variables, thresholds=thresholds, orient=orient, **tables._asdict()
    )


def _uses_graph(method: Any, options: Options, cases: CompleteCases) -> bool:
    """The graph is the default, unless an option of the fits or a wide table requires votes."""
    usual, (n, p) = Options.checked(0.5), cases.values.shape
    vote_options = ("estimator", "gamma", "bandwidth", "kernel", "optimizer", "set_aside")
    given = [name for name in vote_options if getattr(options, name) != getattr(usual, name)]
    obstacle = f"has no use for {listing(given)}" if given else ""
    if p > _MAX_NODES or n < 4 * p:
        obstacle = f"needs at most {_MAX_NODES} variables, and four rows for each"
    if method is not None and choice("method", method, ("graph", "votes")) == "graph" and obstacle:
        raise ValueError(f"method='graph' {obstacle}; pass method='votes'.")
    return method != "votes" and not obstacle


def _report_failures(tables: NetworkTables) -> None:
    failures, table = tables.failures, tables.frequencies
    if len(failures) == tables.n_fits:
        cause = (
            f"The first error was: {failures['error'][0]}"
            if len(failures)
            else "targets names every variable in every environment."
        )
        raise ValueError(f"Every fit failed. {cause}")
    if len(failures):
        warn(
            f"{len(failures)} of {tables.n_fits} fits failed and have no vote; see .failures. The "
            f"first, of {failures['target'][0]!r}, said: {failures['error'][0]}",
            FailedFitWarning,
        )
    tried = table["frequency"].notna() if tables.links is None else table["fits"] > 0
    failed = set(failures["target"])
    if unfitted := [t for t in table["target"][~tried].unique().tolist() if t not in failed]:
        warn(
            f"{listing(unfitted)} could not be fitted, so its causes are unknown. A variable must "
            "vary within the environments, and enough of them must leave it undisturbed.",
            FailedFitWarning,
        )


def _intervention_status(cases: CompleteCases, targets: Mapping[Any, Any] | None) -> Ints:
    """(variables, environments): `TARGETED`, `CONTROL` or `UNKNOWN`, as ``targets`` declares."""
    if targets is not None and not isinstance(targets, Mapping):
        raise TypeError(
            f"targets must map each environment to variables, as in {{'knockout': ['x1']}}; got "
            f"{targets!r}."
        )
    status = np.full((len(cases.variables), len(cases.labels)), UNKNOWN)
    for label, names in (targets or {}).items():
        (e,) = find_environments([label], cases.labels, "targets")
        listed = list(names) if pd.api.types.is_list_like(names) else [names] * (names is not None)
        status[:, e] = UNKNOWN if listed else CONTROL
        for name in listed:
            if name not in cases.variables:
                raise ValueError(
                    f"targets names {name!r}, which is not a "
                    f"variable.{suggestion(name, cases.variables)} The variables are "
                    f"{listing(cases.variables, 12)}."
                )
            status[cases.variables.index(name), e] = TARGETED
    return status


def _check_units(cases: CompleteCases) -> None:
    columns = zip(cases.variables, cases.values.T, strict=True)
    if badly_scaled := [name for name, values in columns if far_from_order_one(values)]:
        warn(
            "KS-IQR's gamma and bandwidth assume residuals and columns of order 1, but "
            f"{listing(badly_scaled)} are not. Pass "
            "standardize='within', or use the unit-free estimator='adaptive'.",
            UnitsWarning,
        )
