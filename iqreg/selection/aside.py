"""Setting aside the few environments that no set of terms fits, as where y was intervened on."""

from collections.abc import Callable

import numpy as np

from iqreg._typing import Floats
from iqreg.selection.constants import Constants
from iqreg.selection.gaps import SubsetFit
from iqreg.selection.rule import INVARIANT, NONE

Without = Callable[[frozenset[int]], SubsetFit]  # chooses terms anew, without some environments


def odd_environments(without: Without, weights: Floats, constants: Constants) -> frozenset[int]:
    """Set suspects aside for as long as they prove odd, and return the last that let a set hold."""
    best = current = without(frozenset())
    while current.verdict != INVARIANT:
        suspects = _suspects(current, weights, constants)
        if (trial := _proven(current, suspects, without, constants)) is None:
            break
        current = _fewest(current, trial, without, constants)
        best = best if current.verdict == NONE else current
    return best.aside


def _suspects(current: SubsetFit, weights: Floats, constants: Constants) -> frozenset[int]:
    """The worst environments, as far as those aside stay a minority in number and in weight."""
    room = int(constants.minority * len(weights)) - len(current.aside)
    worst = np.array(current.suspects(room) if room > 0 else [], np.int64)
    total = weights[list(current.aside)].sum() + np.cumsum(weights[worst])
    return frozenset(worst[total <= constants.most_weight].tolist())


def _proven(
    current: SubsetFit, suspects: frozenset[int], without: Without, constants: Constants
) -> SubsetFit | None:
    """The trial without those suspects that are odd even for the fit made without them."""
    aside = current.aside | suspects
    while aside > current.aside:
        trial = without(aside)
        proven = trial.far_from(trial.terms) & _needed(trial, current, constants)
        if proven == aside:
            return trial
        aside = proven
    return None


def _fewest(
    current: SubsetFit, trial: SubsetFit, without: Without, constants: Constants
) -> SubsetFit:
    """Take back, one at a time, the new environments that are not needed beside the others."""
    new = sorted(trial.aside - current.aside)
    for e in new if 1 < len(new) <= constants.likely else ():
        fewer = without(trial.aside - {e})
        trial = trial if e in _needed(trial, fewer, constants) else fewer
    return trial


def _needed(trial: SubsetFit, other: SubsetFit, constants: Constants) -> frozenset[int]:
    """Those aside in ``trial`` that a fit with fewer aside, ``other``, does not make needless.

    If that one holds, and suits an environment, then the environment is not odd. It is the very
    evidence against the trial's terms, as when an experiment disturbs an effect of the response.
    """
    if other.verdict == NONE or not constants.needed:
        return trial.aside
    far = trial.far_from(trial.terms, bar=2.0)
    cleaner = (trial.verdict == INVARIANT, trial.even) > (other.verdict == INVARIANT, other.even)
    return other.aside | (far if cleaner else far & trial.far_from(other.terms))
