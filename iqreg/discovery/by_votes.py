"""Discovery by fitting every variable on the others, and counting the votes for each edge."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from iqreg._parallel import Workers
from iqreg._typing import Bools, Floats
from iqreg.discovery.cells import Cells
from iqreg.discovery.tables import Found, failure_table, frequency_table
from iqreg.discovery.tasks import Answer, Plan, run_task


def _count(
    cells: Cells,
    taus: list[float],
    answers: Mapping[tuple[tuple[int, ...], int], Answer],
    least: float,
) -> Found:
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
    votes[:, sorted(set(range(p)) - {target for _, target in answers})] = np.nan
    frequencies = frequency_table(names, taus, voters, votes / np.maximum(voters, 1))
    return Found(frequencies, failure_table(failures), len(answers) * len(taus))


def by_votes(
    cells: Cells,
    plan: Plan,
    hit: Bools,
    weights: Floats,
    least: float,
    workers: Workers,
    pairs: bool,
) -> Found:
    """``hit`` is (variables, environments): the known interventions."""
    codes, keys, tasks = range(len(cells.labels)), [], []
    for whole in combinations(codes, 2) if pairs else [tuple(codes)]:
        parts = {}
        for target in range(len(cells.variables)):
            if len(group := tuple(e for e in whole if not hit[target, e])) < 2:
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
    answers = workers.run(run_task, tasks, "discovery")
    return _count(cells, plan.taus, dict(zip(keys, answers, strict=True)), least)
