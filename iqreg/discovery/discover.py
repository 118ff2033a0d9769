"""`discover`: argument checks, defaults, and the choice between the graph and votes."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iqreg._parallel import Workers
from iqreg._validation import choice, flag, fractions, listing, lists_options, positive
from iqreg.design.environments import environment_weights
from iqreg.design.limits import check_edge_count
from iqreg.discovery import cautions
from iqreg.discovery.by_graph import by_graph
from iqreg.discovery.by_votes import by_votes
from iqreg.discovery.complete_cases import CompleteCases, read_complete_cases
from iqreg.discovery.knowledge import Knowledge, read_knowledge
from iqreg.discovery.near_copies import near_copies, with_copies
from iqreg.discovery.network import DiscoveredNetwork, check_thresholds
from iqreg.discovery.nodewise import Plan
from iqreg.discovery.tables import NetworkTables
from iqreg.estimators.options import Options
from iqreg.exceptions import IQRegWarning, warn
from iqreg.model import DECILES, QUANTILES
from iqreg.results.calls import call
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
    activity_targets: Mapping[Any, Any] | None = None,
    order: Iterable[Any] | None = None,
    forbid: Iterable[Any] | None = None,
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
    Directions need experiments or an ``order``; an arrow that rests on neither draws a warning.

    Parameters
    ----------
    data : table
        Numeric columns and the environments. Incomplete rows and rows with a wild value are
        dropped, and near-copies of a column become one node, each with a warning.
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
    activity_targets : mapping, optional
        The same for interventions, such as inhibitors, that change what a variable does and not
        its level. What such an environment disturbs counts as the variable's child. Graph only.
    order : list of lists, optional
        Tiers of variables, earliest first. No arrow leads from a later tier to an earlier one. A
        variable in no tier is free.
    forbid : list of (source, target), optional
        Arrows to rule out. Forbid both directions to rule out a link.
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
    called = _call(dict(locals()))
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
    cases = read_complete_cases(data, env, variables)
    graph = _uses_graph(method, options, cases)
    defaults = _DEFAULTS["graph" if graph else options.estimator]
    quantiles = fractions("taus", defaults.taus if taus is None else taus)
    thresholds = check_thresholds(defaults.thresholds if thresholds is None else thresholds)
    cutoff = defaults.min_coefficient if min_coefficient is None else min_coefficient
    cutoff = positive("min_coefficient", cutoff, zero=True)
    orient = flag("orient", defaults.orient if orient is None else orient)
    pairs = choice("environments", environments, ("pairs", "all")) == "pairs"
    check_edge_count(len(cases.variables), len(quantiles))
    knowledge = read_knowledge(
        cases.variables, cases.labels, targets, activity_targets, order, forbid
    )
    if knowledge.activity.any() and not graph:
        raise ValueError("Votes cannot use activity_targets; leave them out, or use the graph.")
    names, published = cases.variables, options.estimator == "ks-iqr"
    cases, merged, said = _cleaned(cases, knowledge, standardize == "within", published)
    used = np.setdiff1d(np.arange(len(names)), list(merged))
    cases, knowledge = cases.take(used), knowledge.take(used)
    weights = environment_weights(env_weights, cases.labels, np.bincount(cases.env).astype(float))
    for caution in said:
        warn(*caution)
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
    workers = Workers(n_jobs, progress)

    def search(known: Knowledge) -> NetworkTables:
        if graph:
            return by_graph(cases, plan, known, weights, cutoff, workers)
        return by_votes(cases, plan, known, weights, cutoff, workers, pairs)

    _check_any_fit(tables := search(knowledge))
    network = DiscoveredNetwork(
        names, thresholds=thresholds, orient=orient, **with_copies(tables, names, merged)._asdict()
    )
    if not knowledge.allowed.all():
        free = search(knowledge.without_constraints())._asdict()
        unconstrained = replace(network, variables=cases.variables, orient=True, **free)
        network = replace(network, conflicts=cautions.conflicts(unconstrained, knowledge))
    for caution in (found := [*cautions.on_failures(tables), *cautions.on_directions(network)]):
        warn(*caution)
    return replace(network, warnings=tuple(text for text, _ in [*said, *found]), _call=called)


def _call(given: dict[str, Any]) -> str:
    """With the arguments that differ from their defaults, and that bear on the answer."""
    changed = {
        name: given[name]
        for name, parameter in signature(discover).parameters.items()
        if name not in ("data", "cache", "n_jobs", "progress")
        and repr(given[name]) != repr(parameter.default)
    }
    return call("iqreg.discover", "data", **changed)


def _cleaned(
    cases: CompleteCases, knowledge: Knowledge, standardize: bool, published: bool
) -> tuple[CompleteCases, dict[int, int], list[tuple[str, type[Warning]]]]:
    """The rows to use, the near-copies to leave out with their originals, and the warnings.

    The ``published`` estimator keeps every row and column.
    """
    said = list(cautions.on_wild_cells(cases, wild := cases.wild_cells(), not published))
    tame = cases.without(wild)
    copies = near_copies(tame)
    merged = {j: i for j, i in copies.items() if not knowledge.separates(i, j)}
    if published or tame.varies.sum() - len(merged) < 2:
        merged = {}
    said += cautions.on_near_copies(cases.variables, merged, True)
    said += cautions.on_near_copies(cases.variables, dict(copies.items() - merged.items()), False)
    cases = cases if published else tame
    cases = cases.standardized() if standardize else cases
    return cases, merged, [*said, *cautions.on_units(cases)] if published else said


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


def _check_any_fit(tables: NetworkTables) -> None:
    if len(failures := tables.failures) == tables.n_fits:
        cause = (
            f"The first error was: {failures['error'][0]}"
            if len(failures)
            else "targets names every variable in every environment."
        )
        raise ValueError(f"Every fit failed. {cause}")
