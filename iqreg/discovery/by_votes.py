"""Discovery by votes: an edge's selection frequency over nodewise regressions."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.design.limits import check_pair_count
from iqreg.discovery.complete_cases import CompleteCases
from iqreg.discovery.knowledge import Knowledge
from iqreg.discovery.nodewise import NodewiseFits, Plan, fit_nodewise
from iqreg.discovery.tables import NetworkTables, failure_table, frequency_table


def _count_votes(
    cases: CompleteCases,
    taus: list[float],
    results: Mapping[tuple[tuple[int, ...], int], NodewiseFits],
    min_coefficient: float,
    bases: np.ndarray,
) -> NetworkTables:
    names, p = cases.variables, len(cases.variables)
    votes, voters = np.zeros((p, p, len(taus))), np.zeros((p, len(taus)), int)
    failures = []
    for (group, target), fits in results.items():
        for t, fit in enumerate(fits):
            if "error" in fit:
                labels = tuple(cases.labels[e] for e in group)
                failures.append((names[target], labels, taus[t], fit["error"]))
            elif fit["invariant"]:
                votes[:, target, t] += np.abs(fit["slopes"]) > min_coefficient
                voters[target, t] += 1
    votes[:, sorted(set(range(p)) - {target for _, target in results})] = np.nan
    frequencies = frequency_table(names, taus, voters, votes / np.maximum(voters, 1), bases)
    return NetworkTables(frequencies, failure_table(failures), len(results) * len(taus))


def by_votes(
    cases: CompleteCases,
    plan: Plan,
    knowledge: Knowledge,
    weights: Floats,
    min_coefficient: float,
    workers: Workers,
    pairs: bool,
) -> NetworkTables:
    if pairs:
        check_pair_count(len(cases.env), len(cases.variables), len(cases.labels))
    targeted, allowed = knowledge.targeted, knowledge.allowed
    codes, keys, tasks = range(len(cases.labels)), [], []
    for envs in combinations(codes, 2) if pairs else [tuple(codes)]:
        subsets = {}
        for target in range(len(cases.variables)):
            if len(group := tuple(e for e in envs if not targeted[target, e])) < 2:
                continue
            if group not in subsets:
                rows = np.isin(cases.env, group)
                subsets[group] = cases.values[rows], cases.env[rows]
            keys.append((group, target))
            sources = np.flatnonzero(allowed[:, target]).tolist()
            tasks.append(
                (plan, *subsets[group], target, sources, {e: float(weights[e]) for e in group})
            )
    if not tasks:
        raise ValueError(
            "targets leaves no variable with two environments that did not intervene on it."
        )
    results = workers.run(fit_nodewise, tasks, "discovery")
    none = np.zeros_like(allowed)
    bases = knowledge.bases(none, none, checked=bool(targeted.any()))
    return _count_votes(
        cases, plan.taus, dict(zip(keys, results, strict=True)), min_coefficient, bases
    )
