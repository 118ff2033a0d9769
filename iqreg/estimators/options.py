"""The options of a fit: their one declaration, and their checked values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, TypedDict, Unpack

import numpy as np

from iqreg._typing import Floats
from iqreg._validation import (
    choice,
    count,
    defaults_of,
    fraction,
    is_number,
    listing,
    positive,
    suggestion,
)
from iqreg.core.kernels import KERNELS
from iqreg.core.sample import Sample
from iqreg.core.units import Units
from iqreg.inference.submodels import COV_TYPES, Submodels, units_of
from iqreg.search import BUILT_IN, Optimizer, Problem
from iqreg.selection.constants import TOLERANCE, Constants
from iqreg.selection.selector import Selector

DEFAULT_GAMMAS: dict[str, float | str] = {"adaptive": "auto", "ks-iqr": 20.0}
Moments = Callable[[Floats], Any] | Sequence[Callable[[Floats], Any]] | None


# Each option is annotated with its default. `InvariantQuantReg.fit` describes them.
class SearchOptions(TypedDict, total=False):
    estimator: Annotated[str, "adaptive"]
    bandwidth: Annotated[float | None, None]
    kernel: Annotated[str, "gaussian"]
    optimizer: Annotated[str | Optimizer, "auto"]
    max_terms: Annotated[int | None, None]
    moments: Annotated[Moments, None]
    random_state: Annotated[Any, 0]
    n_jobs: Annotated[int | None, None]
    progress: Annotated[bool, True]


class SelectionOptions(SearchOptions, total=False):
    gamma: Annotated[float | str | None, None]
    tolerance: Annotated[float, TOLERANCE]
    set_aside: Annotated[Any, True]


class FitOptions(SelectionOptions, total=False):
    cov_type: Annotated[str, "local"]


class Tuner(Enum):
    """What chooses among the candidate sets. The values are saved."""

    FIXED = "fixed"  # nothing: there is one gamma
    HELD_OUT = "cv"
    RULE = "test"


@dataclass(frozen=True)
class Unsaved:
    """A placeholder for a user's optimizer in a loaded result."""

    name: str

    def search(self, problem: Problem) -> bool:
        raise ValueError(
            f"This result was fitted with the optimizer {self.name}, whose code is not saved "
            "with it. Fit the model again to run further searches."
        )


@dataclass(frozen=True)
class Options:
    tau: float
    estimator: str
    gamma: float | str
    bandwidth: float | None
    kernel: str
    optimizer: Optimizer
    max_terms: int | None
    seed: int
    cov_type: str
    tolerance: float = TOLERANCE
    set_aside: tuple[int, ...] | None = None  # environments; None lets the fit find them
    constants: Constants = Constants()

    @classmethod
    def checked(cls, tau: Any, **options: Unpack[FitOptions]) -> "Options":
        """``set_aside`` holds positions of environments; True or None lets the fit find them."""
        given: dict[str, Any] = {**defaults_of(FitOptions), **options}
        estimator = choice("estimator", given["estimator"], DEFAULT_GAMMAS)
        gamma, bandwidth, max_terms = given["gamma"], given["bandwidth"], given["max_terms"]
        return cls(
            fraction("tau", tau),
            estimator,
            DEFAULT_GAMMAS[estimator] if gamma is None else _gamma(gamma),
            None if bandwidth is None else positive("bandwidth", bandwidth),
            choice("kernel", given["kernel"], KERNELS),
            _optimizer(given["optimizer"]),
            None if max_terms is None else count("max_terms", max_terms, 0),
            seed_from(given["random_state"]),
            choice("cov_type", given["cov_type"], COV_TYPES),
            fraction("tolerance", given["tolerance"], closed=True),
            None if given["set_aside"] is True else given["set_aside"],
        )

    def selector(self, submodels: Submodels) -> Selector:
        return Selector(submodels, self.constants, self.tolerance, self.max_terms)

    def units(self, sample: Sample) -> Units:
        """What the errors take to be independent."""
        return units_of(sample, self.cov_type)

    @property
    def tuner(self) -> Tuner:
        return {"auto": Tuner.RULE, "cv": Tuner.HELD_OUT}.get(str(self.gamma), Tuner.FIXED)

    @property
    def kernel_code(self) -> int:
        return KERNELS.index(self.kernel)


def _gamma(value: Any) -> float | str:
    if isinstance(value, str) and value in ("auto", "cv"):
        return value
    if not is_number(value) or value < 0:
        raise ValueError(f"gamma must be a number of at least 0, 'auto' or 'cv'; got {value!r}.")
    return float(value)


def _optimizer(value: Any) -> Optimizer:
    if isinstance(value, str) and value in BUILT_IN:
        value = BUILT_IN[value]()
    if isinstance(value, type):
        raise TypeError(f"optimizer must be an instance; pass {value.__name__}() instead.")
    if not isinstance(value, Optimizer):
        raise ValueError(
            f"optimizer must be one of {listing(BUILT_IN)}, or an object with a search(problem) "
            f"method; got {value!r}.{suggestion(value, BUILT_IN)}"
        )
    return value


def seed_from(random_state: Any) -> int:
    """An integer seed; NumPy's global state is never read or advanced."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return count("random_state", random_state, 0)
