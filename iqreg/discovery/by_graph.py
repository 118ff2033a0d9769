"""Discovery by one graph of all variables, checked and measured by quantile fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from iqreg._parallel import Workers
from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.design.environments import varies_within
from iqreg.discovery import cache
from iqreg.discovery.cells import Cells
from iqreg.discovery.tables import Found, failure_table, frequency_table
from iqreg.discovery.tasks import Plan
from iqreg.graphs.network import Graph, find_graph
from iqreg.graphs.skew import in_logs, logarithms
from iqreg.selection.orientation import CONFIRMED, holding, reach, verdict
from iqreg.studies.node import Node, fit_node

_CLEAR = 3.0  # standard errors: a tail link counts at the quantiles where its slope exceeds this
LINK_COLUMNS = ["source", "target", "link", "direction", "directed", "tail", "reason"]


def _sample(cells: Cells, env_weights: Floats) -> Sample:
    """Its columns are a constant, and then the variables."""
    order, sizes = np.argsort(cells.env, kind="stable"), np.bincount(cells.env)
    x = np.vstack([np.ones(len(order)), cells.values[order].T])
    return Sample(
        x, x[1], np.repeat(1 / sizes, sizes), np.cumsum([0, *sizes]), env_weights, 0, False
    )


def _graph(plan: Plan, sample: Sample, known: Ints) -> Graph:
    options = plan.options

    def search() -> list[Any]:
        found = find_graph(
            sample, sample.x[1:], known, options.max_terms, options.seed, options.constants.graph
        )
        return [part.tolist() for part in found]

    arrays = sample.x, sample.starts, sample.env_weights, known
    return Graph(*map(np.array, cache.through(plan.cache, ("graph", options), arrays, search)))


def _node(
    plan: Plan, sample: Sample, j: int, aside: list[int], parents: list[int], others: list[int]
) -> dict[str, Any]:
    """A node's figures, or an error."""

    def fit() -> dict[str, Any]:
        most, own = plan.options.max_terms, replace(sample, y=sample.x[1 + j]).without(aside)
        room = len(others) if most is None else most - len(parents)
        return fit_node(own, parents, others, plan.taus, room, plan.options.tolerance)._asdict()

    settings, arrays = (
        (plan.taus, plan.options, j, aside, parents, others),
        (sample.x, sample.starts, sample.env_weights),
    )
    try:
        return dict(cache.through(plan.cache, settings, arrays, fit))
    except (ValueError, ArithmeticError) as error:  # one failure must not lose the other fits
        return {"error": f"{type(error).__name__}: {error}"}


def _links(graph: Graph, nodes: dict[int, Node], tolerance: float) -> pd.DataFrame:
    """A row per link, by the nodes' numbers. One with no direction has the lower number first."""
    figures = np.array(
        [nodes[j][-2:] if j in nodes else (np.nan, np.nan) for j in range(len(graph.far))]
    )
    holds, arrows = holding(graph.far, figures[:, 0], figures[:, 1], tolerance), graph.arrows.copy()
    found = {
        (i, j): (graph.link[i, j], graph.direction[i, j], False)
        for i, j in np.argwhere(arrows).tolist()
    }
    tails = sorted((p, int(i), j) for j, node in nodes.items() for i, p in node.tails.items())
    for pvalue, i, j in tails:
        if (j, i) in found:
            found[j, i] = found[j, i][0], 0.5, True
        else:
            arrows[i, j] = not reach(arrows)[j, i]
            found[i, j] = 1 - pvalue, 1 - pvalue if arrows[i, j] else 0.5, True
    rows = []
    for (i, j), (link, direction, tail) in found.items():
        if (why := verdict(graph, holds, i, j, direction)) == CONFIRMED:
            rows.append((i, j, link, direction, True, tail, why))
        else:
            rows.append((min(i, j), max(i, j), link, 0.5, False, tail, why))
    kinds = dict(zip(LINK_COLUMNS, [int, int, float, float, bool, bool, object], strict=True))
    return pd.DataFrame(sorted(rows), columns=LINK_COLUMNS).astype(kinds)


def _support(
    graph: Graph, links: pd.DataFrame, nodes: dict[int, Node], n_taus: int, least: float
) -> Floats:
    """(sources, targets, taus). A link with no direction supports both alike."""
    support = np.repeat(np.minimum(graph.link, 0.5)[:, :, None], n_taus, axis=2)
    for i, j, link, direction, directed, tail, _ in links.itertuples(index=False):
        support[i, j], support[j, i] = link, 2 * link * (1 - direction)
        if directed and j in nodes:
            slopes, errors = (np.abs(np.array(part)[:, i]) for part in nodes[j][:2])
            support[[i, j], [j, i]] *= slopes >= np.maximum(least, _CLEAR * errors * tail)
    return support


def by_graph(
    cells: Cells, plan: Plan, known: Ints, env_weights: Floats, least: float, workers: Workers
) -> Found:
    """``known`` is (variables, environments). One that is constant within them is no node."""
    sample, taus, everything = _sample(cells, env_weights), plan.taus, cells.variables
    if len(used := np.flatnonzero(varies_within(sample.x[1:], sample.starts))) < 2:
        raise ValueError("Discovery needs two variables that vary within the environments.")
    x, names = sample.x[np.r_[0, 1 + used]], [everything[j] for j in used]
    logged = in_logs(sample, x[1:])
    x[1:][logged] = logarithms(x[1:][logged])
    sample = replace(sample, x=x, y=x[1])
    graph = _graph(plan, sample, known[used])
    barred = reach(graph.arrows) | graph.arrows.T | np.eye(len(used), dtype=bool)
    fitted = np.flatnonzero(~graph.far.all(axis=1)).tolist()
    tasks = [
        (
            plan,
            sample,
            j,
            *(
                np.flatnonzero(own).tolist()
                for own in (graph.far[j], graph.parents[:, j], ~barred[j])
            ),
        )
        for j in fitted
    ]
    answers = dict(zip(fitted, workers.run(_node, tasks, "discovery"), strict=True))
    nodes = {j: Node(**answer) for j, answer in answers.items() if "error" not in answer}
    links = _links(graph, nodes, plan.options.tolerance)
    support, fits = (
        np.zeros((len(everything), len(everything), len(taus))),
        np.zeros((len(everything), len(taus)), int),
    )
    support[np.ix_(used, used)] = _support(graph, links, nodes, len(taus), least)
    support[:, np.setdiff1d(np.arange(len(everything)), used)] = np.nan
    fits[used[list(nodes)]] = 1
    failures = [
        (
            names[j],
            tuple(cells.labels[e] for e in np.flatnonzero(~graph.far[j])),
            tau,
            answer["error"],
        )
        for j, answer in answers.items()
        if "error" in answer
        for tau in taus
    ]
    coefficients = [
        (names[i], names[j], tau, nodes[j].slopes[t][i], nodes[j].errors[t][i])
        for i, j in links.loc[links["directed"], ["source", "target"]].to_numpy().tolist()
        if j in nodes
        for t, tau in enumerate(taus)
    ]
    return Found(
        frequency_table(everything, taus, fits, support),
        failure_table(failures),
        len(fitted) * len(taus),
        links.assign(**{end: [names[j] for j in links[end]] for end in ("source", "target")}),
        pd.DataFrame(coefficients, columns=["source", "target", "tau", "coefficient", "std_err"]),
        pd.DataFrame(
            graph.far.T,
            pd.Index(cells.labels, tupleize_cols=False),
            pd.Index(names, tupleize_cols=False),
        ),
        tuple(name for name, taken in zip(names, logged, strict=True) if taken),
    )
