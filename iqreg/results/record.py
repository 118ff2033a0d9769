"""Everything that a result knows about one fit, as plain data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from iqreg.estimators.options import Options
from iqreg.inference import explanation
from iqreg.inference.cautions import cautions
from iqreg.inference.fitting import Fit
from iqreg.search import Optimizer


def _basics(fit: Fit, names: list[str]) -> dict[str, Any]:
    chosen, y_scale = fit.tuning.chosen, fit.estimate.scaled.y_scale
    outcome = chosen.outcome
    return {
        "options": fit.options.to_state(),
        "terms": fit.terms,
        "coefficients": fit.coefficients,
        "gamma": chosen.gamma,
        "rule": fit.tuning.rule,
        "bandwidth": chosen.spec.h * y_scale,
        "objective": outcome.solution.value,
        "converged": fit.estimate.converged,
        "optimizer": outcome.optimizer,
        "completed": outcome.completed,
        "n_solves": sum(candidate.outcome.n_solves for candidate in fit.tuning.candidates),
        "runners_up": list(outcome.runners_up),
        "gates": outcome.gates,
        "cautions": [tuple(caution) for caution in cautions(fit, names)],
    }


def _test(fit: Fit) -> dict[str, Any]:
    return vars(fit.evidence.test(fit.terms))


def _losses(fit: Fit) -> dict[str, float]:
    null = explanation.null_loss(fit.evidence.sample, fit.options.tau)
    return {"fit": fit.loss, "pooled": min(fit.loss, fit.pooled.loss), "null": null}


def _tuning(fit: Fit) -> list[dict[str, Any]]:
    candidates = fit.tuning.candidates
    return [
        {
            "gamma": candidate.gamma,
            "terms": candidate.terms,
            "loss": fit.evidence.loss(candidate.terms),
            "pvalue": fit.evidence.test(candidate.terms).pvalue,
            "held_out_loss": held_out,
            "chosen": candidate is fit.tuning.chosen,
        }
        for candidate, held_out in zip(
            candidates, fit.tuning.held_out or [np.nan] * len(candidates), strict=True
        )
    ]


_ON_DEMAND = {
    "root": Fit.covariance_root,
    "test": _test,
    "losses": _losses,
    "pooled": lambda fit: fit.pooled.coefficients,
    "tuning": _tuning,
    "explanation": lambda fit: explanation.explain(fit.evidence, fit.terms, fit.options.max_terms),
}


class Record:
    """Entries that cost time are computed on first use, and all of them before saving.

    A saved result thus reports the numbers that it was saved with, whatever a later
    release would compute.
    """

    def __init__(
        self, entries: Mapping[str, Any], fit: Fit | None = None, optimizer: Optimizer | None = None
    ) -> None:
        self._entries, self._fit, self._optimizer = dict(entries), fit, optimizer

    @classmethod
    def of(cls, fit: Fit, names: list[str]) -> "Record":
        return cls(_basics(fit, names), fit, fit.options.optimizer)

    def __getitem__(self, key: str) -> Any:
        if key not in self._entries and self._fit is not None:
            self._entries[key] = _ON_DEMAND[key](self._fit)
        return self._entries[key]

    @property
    def options(self) -> Options:
        """The fit's options, with the user's own optimizer unless the record was loaded."""
        options = Options.from_state(self["options"])
        return options if self._optimizer is None else replace(options, optimizer=self._optimizer)

    def complete(self) -> dict[str, Any]:
        return {**self._entries, **{key: self[key] for key in _ON_DEMAND}}
