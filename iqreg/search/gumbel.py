"""Algorithm 2 of Fu and Jiang: annealed random gates, one per term."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from iqreg._typing import Floats
from iqreg._validation import count, flag, positive
from iqreg.core.annealing import Gated, anneal
from iqreg.core.scaling import Scaled
from iqreg.core.terms import TermSet
from iqreg.search import local_search
from iqreg.search.problem import Problem

_MAX_ROWS = 50_000  # minibatches come from a subsample of this size
_SNAPSHOTS = 100
_FIRST_LOGIT = 1.0  # from a low start, the causes' gates close before their slopes are fitted
_CALL_COST = 2e8  # multiply-adds per compiled call; Ctrl-C gets through between calls


@dataclass(frozen=True, kw_only=True)
class Gumbel:
    """Learn a gate per term by stochastic gradients, then solve on the rounded gates.

    Parameters
    ----------
    steps : int
        Adam steps per restart.
    temperature : (float, float)
        The first and last temperature; it falls geometrically between them.
    learning_rate : float
        Adam's rate for the gates' logits. Coefficients move at a rate set by the
        scale of their column and of the residuals.
    batch_size : int or None
        Rows per environment in each step; None uses them all.
    restarts : int
        Independent runs, of which the best is kept.
    polish : bool
        Whether to finish by adding, dropping and swapping terms, from the rounded gates and
        also from the empty set and the terms that the pooled fit needs most.
    seed : int, optional
        By default the fit's ``random_state`` seeds the runs.
    """

    name: ClassVar[str] = "gumbel"
    steps: int = 2000
    temperature: tuple[float, float] = (1.0, 0.1)
    learning_rate: float = 0.01
    batch_size: int | None = 512
    restarts: int = 1
    polish: bool = True
    seed: int | None = None

    def __post_init__(self) -> None:
        count("steps", self.steps)
        count("restarts", self.restarts)
        positive("learning_rate", self.learning_rate)
        flag("polish", self.polish)
        if self.batch_size is not None:
            count("batch_size", self.batch_size, 2)
        if self.seed is not None:
            count("seed", self.seed, 0)
        if np.shape(self.temperature) != (2,):
            raise ValueError(f"temperature must be a pair (first, last); got {self.temperature!r}.")
        for value in self.temperature:
            positive("each temperature", value)

    def search(self, problem: Problem) -> bool:
        problem.stages.append(self.name)
        rng = problem.rng if self.seed is None else np.random.default_rng(self.seed)
        sample = problem.scaled.sample
        rows = min(int(sample.sizes.max()) * sample.n_env, _MAX_ROWS)
        scaled = problem.scaled.thin(rows, rng)
        gated = _gated_design(problem, scaled)
        lowest, rounded = np.inf, []
        for _ in range(self.restarts):
            history = self._anneal(problem, scaled, gated, rng)
            terms = _rounded(problem, history[-1, 1:])
            value = problem.solve(terms)
            if self.polish:  # the gates of null terms drift, so many may be open
                size = local_search.SHORTLIST + len(problem.keep)
                rounded.append(terms := local_search.eliminate(problem, terms, size))
                value = problem.solved[local_search.descend(problem, terms, swaps=False)].value
            if value < lowest:
                lowest, problem.gates = value, history
        if self.polish:
            rounded.append(local_search.descend_from_starts(problem, problem.starts))
            while local_search.restart_by_exclusion(problem, problem.best.union(*rounded)):
                pass
            local_search.polish(problem)
        return False

    def _anneal(
        self, problem: Problem, scaled: Scaled, gated: Gated, rng: np.random.Generator
    ) -> Floats:
        """One annealing run. Each row of the result is a step, then the gates' probabilities."""
        data, n_gates, n_env = scaled.data, len(problem.free), scaled.sample.n_env
        spread = scaled.sample.robust_sd(data.y) or 1.0
        rms = np.sqrt(problem.setting.gram.diagonal()[: data.n_columns])
        beta_rates = 0.02 * spread / np.concatenate([rms, np.ones(n_env)])
        state = np.zeros((3, len(beta_rates) + n_gates))
        state[0, len(beta_rates) :] = _FIRST_LOGIT
        temperatures = np.geomspace(self.temperature[0], self.temperature[1], self.steps)
        batch = self.batch_size or len(data.y)
        cost = len(gated.z) * n_env * (4 * min(batch, len(data.y)) + len(gated.z) ** 2 / 6)
        stride = max(1, self.steps // _SNAPSHOTS)
        chunk = int(np.clip(_CALL_COST / cost, 1, stride))
        history = [np.append(0, expit(state[0, len(beta_rates) :]))]
        for first in range(0, self.steps, chunk):
            n = min(chunk, self.steps - first)
            decay = 1 - 0.9 * first / self.steps
            rates = np.append(beta_rates * decay, np.full(n_gates, self.learning_rate))
            noise, windows = rng.logistic(size=(n, n_gates)), rng.random((n, n_env, 2))
            schedule = temperatures[first : first + n]
            anneal(data, problem.spec, gated, state, rates, first, schedule, noise, windows, batch)
            if first + n - history[-1][0] >= stride or first + n == self.steps:
                history.append(np.append(first + n, expit(state[0, len(beta_rates) :])))
        return np.array(history)


def _gated_design(problem: Problem, scaled: Scaled) -> Gated:
    """The columns and extra moments, each with the gate of its term."""
    features = np.arange(len(scaled.data.source))
    z = np.empty((len(features), len(scaled.data.y)))
    for _, rows, block in scaled.blocks(features):
        z[:, rows] = block
    gate, penalised = np.full(len(features), -1), np.zeros(len(features))
    penalised[scaled.instruments_of(np.arange(scaled.data.n_columns))] = 1.0
    widths = np.zeros(len(problem.free))
    for position, term in enumerate(problem.free):
        columns = np.array(problem.terms.columns[term])
        gate[columns] = gate[scaled.instruments_of(columns)] = position
        widths[position] = len(columns)
    intercept = scaled.sample.intercept if scaled.sample.env_intercepts else -1
    return Gated(z, gate, penalised, intercept, problem.setting.l0_penalty * widths)


def _rounded(problem: Problem, probabilities: Floats) -> TermSet:
    """The terms with inclusion probability over 1/2, highest first, up to ``max_terms``."""
    terms = problem.keep
    for position in np.argsort(-probabilities, kind="stable"):
        more = problem.including(terms, problem.free[position])
        if probabilities[position] > 0.5 and problem.allowed(more):
            terms = more
    return terms
