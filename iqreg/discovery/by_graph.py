"""Discovery by one DAG of all variables, with quantile regressions of each on its parents."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from iqreg._parallel import Workers
from iqreg._typing import Bools, Floats
from iqreg.core.response import Response
from iqreg.core.sample import Sample
from iqreg.discovery import cache
from iqreg.discovery.complete_cases import CompleteCases
from iqreg.discovery.knowledge import UNCHECKED, Knowledge
from iqreg.discovery.nodewise import Plan
from iqreg.discovery.tables import NetworkTables, failure_table, frequency_table
from iqreg.graphs.activity import with_activity_edges
from iqreg.graphs.log_transform import columns_to_log, floored_log
from iqreg.graphs.structure_learning import EstimatedGraph, find_graph
from iqreg.selection.orientation import (
    CONFIRMED,
    invariant_nodes,
    look_like_experiments,
    orientation_reason,
    transitive_closure,
)
from iqreg.studies.nodewise import Node, fit_node

_MIN_TAIL_Z = 3.0  # a tail edge counts at the quantiles where |slope| / error reaches this
LINK_COLUMNS = ["source", "target", "link", "direction", "directed", "tail", "reason"]


def _sample(cases: CompleteCases, env_weights: Floats) -> Sample:
    """Its columns are a constant, and then the variables."""
    order, sizes = np.argsort(cases.env, kind="stable"), np.bincount(cases.env)
    x = np.vstack([np.ones(len(order)), cases.values[order].T])
    starts = np.cumsum([0, *sizes])
    return Sample(x, Response(x[1]), np.repeat(1 / sizes, sizes), starts, env_weights, 0, False)


def _cached_graph(plan: Plan, sample: Sample, knowledge: Knowledge) -> EstimatedGraph:
    options, status, allowed = plan.options, knowledge.status, knowledge.allowed

    def search() -> list[Any]:
        graph = find_graph(
            sample,
            sample.x[1:],
            status,
            allowed,
            options.max_terms,
            options.seed,
            options.constants.graph,
        )
        return [part.tolist() for part in graph]

    arrays = sample.x, sample.starts, sample.env_weights, status, allowed
    parts = cache.get_or_compute(plan.cache, ("graph", options), arrays, search)
    return EstimatedGraph(*map(np.array, parts))


def _cached_node_fit(
    plan: Plan, sample: Sample, j: int, aside: list[int], parents: list[int], others: list[int]
) -> dict[str, Any]:
    """The fields of node j's `Node`, fitted outside the environments ``aside``, or an error."""

    def fit() -> dict[str, Any]:
        most, own = plan.options.max_terms, sample.with_response(sample.x[1 + j]).without(aside)
        room = len(others) if most is None else most - len(parents)
        return fit_node(own, parents, others, plan.taus, room, plan.options.tolerance)._asdict()

    settings = plan.taus, plan.options, j, aside, parents, others
    arrays = sample.x, sample.starts, sample.env_weights
    try:
        return dict(cache.get_or_compute(plan.cache, settings, arrays, fit))
    except (ValueError, ArithmeticError) as error:  # one failure must not lose the other fits
        return {"error": f"{type(error).__name__}: {error}"}


def _link_table(
    graph: EstimatedGraph,
    nodes: dict[int, Node],
    invariant: Bools,
    implied: Bools,
    knowledge: Knowledge,
) -> pd.DataFrame:
    """A row per adjacent pair, by node index. An undirected one has the lower index first."""
    edges = graph.edges.copy()
    links = {
        (i, j): (graph.link[i, j], graph.direction[i, j], False)
        for i, j in np.argwhere(edges).tolist()
    }
    tails = sorted((p, int(i), j) for j, node in nodes.items() for i, p in node.tails.items())
    for pvalue, i, j in tails:
        if (j, i) in links:
            links[j, i] = links[j, i][0], 0.5, True
        elif not transitive_closure(edges)[j, i]:
            edges[i, j], links[i, j] = True, (1 - pvalue, 1 - pvalue, True)
        elif knowledge.allowed[j, i]:
            links[i, j] = 1 - pvalue, 0.5, True
    rows, allowed, declared = [], knowledge.allowed, knowledge.one_end_targeted
    for (i, j), (link, direction, tail) in links.items():
        if not allowed[j, i] or implied[i, j]:
            rows.append((i, j, link, 1.0, True, tail, CONFIRMED))
            continue
        reason = orientation_reason(graph, invariant, i, j, direction, declared[i, j])
        if reason == CONFIRMED:
            rows.append((i, j, link, direction, True, tail, reason))
        else:
            rows.append((min(i, j), max(i, j), link, 0.5, False, tail, reason))
    dtypes = dict(zip(LINK_COLUMNS, [int, int, float, float, bool, bool, object], strict=True))
    return pd.DataFrame(sorted(rows), columns=LINK_COLUMNS).astype(dtypes)


def _edge_support(
    graph: EstimatedGraph,
    links: pd.DataFrame,
    nodes: dict[int, Node],
    n_taus: int,
    min_coefficient: float,
) -> Floats:
    """(sources, targets, taus). An undirected edge supports both directions equally."""
    support = np.repeat(np.minimum(graph.link, 0.5)[:, :, None], n_taus, axis=2)
    for i, j, link, direction, directed, tail, _ in links.itertuples(index=False):
        support[i, j], support[j, i] = link, 2 * link * (1 - direction)
        if directed and j in nodes:
            slopes, errors = (np.abs(np.array(part)[:, i]) for part in nodes[j][:2])
            cutoff = np.maximum(min_coefficient, _MIN_TAIL_Z * errors * tail)
            support[[i, j], [j, i]] *= slopes >= cutoff
    return support


def by_graph(
    cases: CompleteCases,
    plan: Plan,
    knowledge: Knowledge,
    env_weights: Floats,
    min_coefficient: float,
    workers: Workers,
) -> NetworkTables:
    """A variable constant within them is no node."""
    sample, taus, variables = _sample(cases, env_weights), plan.taus, cases.variables
    if len(used := np.flatnonzero(cases.varies)) < 2:
        raise ValueError("Discovery needs two variables that vary within the environments.")
    x, names = sample.x[np.r_[0, 1 + used]], [variables[j] for j in used]
    logged = columns_to_log(sample, x[1:])
    x[1:][logged] = floored_log(x[1:][logged])
    sample = replace(sample, x=x, response=Response(x[1]))
    graph = _cached_graph(plan, sample, knowledge := knowledge.take(used))
    graph, implied = with_activity_edges(
        graph, knowledge.activity, knowledge.targeted, knowledge.allowed
    )
    # A tail parent must not close a cycle.
    eligible = ~(transitive_closure(graph.edges) | graph.edges.T | np.eye(len(used), dtype=bool))
    eligible &= knowledge.allowed
    fitted = np.flatnonzero(~graph.intervened.all(axis=1)).tolist()
    tasks = []
    for j in fitted:
        masks = graph.intervened[j], graph.parents[:, j], eligible[j]
        tasks.append((plan, sample, j, *(np.flatnonzero(mask).tolist() for mask in masks)))
    results = dict(zip(fitted, workers.run(_cached_node_fit, tasks, "discovery"), strict=True))
    nodes = {j: Node(**result) for j, result in results.items() if "error" not in result}
    pvalues, drifts = np.full((2, len(used)), np.nan)
    for j, node in nodes.items():
        pvalues[j], drifts[j] = node.pvalue, node.drift
    invariant = invariant_nodes(graph.intervened, pvalues, drifts, plan.options.tolerance)
    links = _link_table(graph, nodes, invariant, implied, knowledge)
    support = np.zeros((len(variables), len(variables), len(taus)))
    support[np.ix_(used, used)] = (
        _edge_support(graph, links, nodes, len(taus), min_coefficient)
        * knowledge.allowed[:, :, None]
    )
    support[:, np.setdiff1d(np.arange(len(variables)), used)] = np.nan
    checked = look_like_experiments(graph.intervened, invariant, knowledge.targeted)
    bases = np.full(support.shape[:2], UNCHECKED, object)
    bases[np.ix_(used, used)] = knowledge.bases(implied, knowledge.one_end_targeted, checked)
    fits = np.zeros((len(variables), len(taus)), int)
    fits[used[list(nodes)]] = 1
    failures = []
    for j, result in results.items():
        if "error" in result:
            labels = tuple(cases.labels[e] for e in np.flatnonzero(~graph.intervened[j]))
            failures += [(names[j], labels, tau, result["error"]) for tau in taus]
    coefficients = [
        (names[i], names[j], tau, nodes[j].slopes[t][i], nodes[j].errors[t][i])
        for i, j in links.loc[links["directed"], ["source", "target"]].to_numpy().tolist()
        if j in nodes
        for t, tau in enumerate(taus)
    ]
    return NetworkTables(
        frequency_table(variables, taus, fits, support, bases),
        failure_table(failures),
        len(fitted) * len(taus),
        links.assign(**{end: [names[j] for j in links[end]] for end in ("source", "target")}),
        pd.DataFrame(coefficients, columns=["source", "target", "tau", "coefficient", "std_err"]),
        pd.DataFrame(
            (graph.intervened & graph.differs).T,
            pd.Index(cases.labels, tupleize_cols=False),
            pd.Index(names, tupleize_cols=False),
        ),
        tuple(name for name, taken in zip(names, logged, strict=True) if taken),
    )
