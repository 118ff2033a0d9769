"""The warning classes of iqreg, so that each can be filtered by name."""

import inspect
import os
import warnings

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "DirectionWarning",
    "FailedFitWarning",
    "IQRegWarning",
    "InferenceWarning",
    "NoInvariantSetWarning",
    "SetAsideWarning",
    "SimilarEnvironmentsWarning",
    "UnitsWarning",
]

NO_CAUSE = "No cause can be confirmed."  # in a NoInvariantSetWarning, the advice follows this


class IQRegWarning(UserWarning):
    """Base class of every warning that iqreg issues."""


class ConvergenceWarning(IQRegWarning):
    """The solver stopped before it reached a minimum."""


class DataWarning(IQRegWarning):
    """The table can be used, but something in it looks unintended."""


class DirectionWarning(IQRegWarning):
    """Arrows of a network rest on no known experiment, or contradict the given order."""


class FailedFitWarning(IQRegWarning):
    """Some fits of a batch failed; the result rests on the others."""


class InferenceWarning(IQRegWarning):
    """Standard errors or tests are unreliable on these data."""


class NoInvariantSetWarning(IQRegWarning):
    """No set of terms is invariant or nearly so."""


class SetAsideWarning(IQRegWarning):
    """A few environments fit no common model, and the fit was made without them."""


class SimilarEnvironmentsWarning(IQRegWarning):
    """The environments are too alike to tell causes from effects."""


class UnitsWarning(IQRegWarning):
    """KS-IQR was given residuals or columns far from order 1."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def two_valued(response: str) -> str:
    """What every analysis of quantiles says of a yes-or-no response."""
    return (
        f"The response {response} has only two values, so its quantiles are uninformative: no "
        "coefficient, test or selection here is a finding, and no cause is confirmed. For an "
        "effect on its probability, call model.effect(treatment)."
    )
