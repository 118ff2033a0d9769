"""What the analyses of a treatment hand to its tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iqreg.inference.across_quantiles import simes
from iqreg.inference.invariance import LEVEL
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.effect_inference import Row


@dataclass(eq=False)
class ContrastParts:
    """One contrast. A position is a quantile, or a threshold."""

    estimates: ContrastEstimates | None = None
    positions: list[float] = field(default_factory=list)  # those that the estimates have
    direct: dict[float, tuple[Row, int]] = field(default_factory=dict)  # a row, and its sites
    columns: dict[float, dict[str, float]] = field(default_factory=dict)  # further ones


@dataclass(eq=False)
class EffectParts:
    name: str  # of the positions
    positions: list[float]
    labels: list[Any]  # the same, as the user knows them
    limit: float  # the largest effect that a probability allows, or inf
    contrasts: list[ContrastParts]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def not_identified(trial: Trial, name: str) -> ValueError:
    cause = (
        "there are too few environments, or other terms that are constant within them determine it"
        if trial.by_site
        else "it must vary within at least two environments, apart from the other terms"
    )
    return ValueError(f"The effect of {name} cannot be told: {cause}.")


def dose_bends(
    trial: Trial, name: str, study: Callable[[Trial], ContrastEstimates | None]
) -> Iterator[str]:
    """A warning if a kink at the median dose, or at the two tertiles, has an effect of its own."""
    dose, pvalues = trial.sample.x[trial.columns[0]], []
    dose = (dose - dose.mean()) / dose.std()
    low, middle, high = np.quantile(dose, [1 / 3, 1 / 2, 2 / 3])
    for shape in (np.abs(dose - middle), np.clip(dose, low, high)):
        rest = shape - shape.mean() - dose * np.mean(dose * shape)
        if rest.std() > 1e-6 and (found := study(trial.with_dose(rest))):
            test = found.conditional if found.has_between_variance else found.estimate
            pvalues.append(test(np.ones(1)).pvalue)
    if simes(np.array(pvalues)) < LEVEL:
        yield (
            f"The effect of {name} clearly bends, so the effect per unit is only an average slope, "
            f"which need not hold at any one dose. To compare doses, write C({name}), or group "
            "them with pd.cut."
        )
