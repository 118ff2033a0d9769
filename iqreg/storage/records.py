"""The keys of a saved fit."""

from dataclasses import asdict
from functools import partial
from typing import Any

from iqreg.estimators.options import Options, Unsaved
from iqreg.estimators.record import (
    CandidateSet,
    Caution,
    Details,
    Invariance,
    Losses,
    Objective,
    OmittedTerms,
    Record,
    Search,
)
from iqreg.inference.heterogeneity import CoefficientChange, VaryingEffect
from iqreg.inference.invariance import ChiSquared
from iqreg.inference.sandwich import Covariance
from iqreg.search import BUILT_IN
from iqreg.selection.explanation import LeftOut
from iqreg.selection.roles import Role, Size
from iqreg.storage.archive import Keys, State

_RECORD = Keys(
    "terms coefficients gamma rule converged aside screened clusters", blind="null_space"
)
_DETAILS = Keys("pooled bent")
_OPTIONS = Keys("tau estimator gamma bandwidth kernel max_terms seed cov_type tolerance set_aside")
_SEARCH = Keys("optimizer completed n_solves gates")
_OBJECTIVE = Keys("bandwidth", objective="value")
_COVARIANCE = Keys("root", level_variances="own", error_df="df")
_INVARIANCE = Keys("verdict drift pooled_drift")
_TEST = Keys("value df shares")
_LOSSES = Keys("fit pooled null")
_CANDIDATE = Keys("gamma terms loss pvalue held_out_loss chosen drift")
_LEFT_OUT = Keys(
    "term reason loss_change signal_pvalue invariance_pvalue added_statistic added_pvalue"
)
_ROLE = Keys("term role reason direction signal_pvalue varies_pvalue column without copies tested")
_SIZE = Keys("column value error df")
_VARYING = Keys("column effect std_err between_sd sign_holds agreeing sites")
_CHANGE = Keys("term column with_term")


def _write_options(options: Options) -> State:
    optimizer: Any = options.optimizer
    name = str(getattr(optimizer, "name", type(optimizer).__name__))
    # A built-in optimizer's fields are its public arguments, which are never renamed.
    settings = asdict(optimizer) if type(optimizer) in BUILT_IN.values() else None
    return _OPTIONS.write(options) | {"optimizer": {"name": name, "settings": settings}}


def _read_options(state: State) -> Options:
    name, settings = state["optimizer"]["name"], state["optimizer"]["settings"]
    optimizer = Unsaved(name) if settings is None else BUILT_IN[name](**settings)
    return Options(**_OPTIONS.read(state), optimizer=optimizer)


def _write_omissions(omissions: OmittedTerms) -> State:
    return {
        "varying": [_VARYING.write(row) for row in omissions.varying],
        "moves": [_CHANGE.write(row) for row in omissions.moves],
    }


def _read_omissions(state: State) -> OmittedTerms:
    return OmittedTerms(
        tuple(VaryingEffect(**_VARYING.read(row)) for row in state["varying"]),
        tuple(CoefficientChange(**_CHANGE.read(row)) for row in state["moves"]),
    )


def _write_role(role: Role) -> State:
    return _ROLE.write(role) | {"sizes": [_SIZE.write(size) for size in role.sizes]}


def _read_role(state: State) -> Role:
    return Role(**_ROLE.read(state), sizes=tuple(Size(**_SIZE.read(s)) for s in state["sizes"]))


def write_record(record: Record) -> State:
    """Every statistic is computed first, so that no later release changes what the result says."""
    details = record.details
    return {
        **_RECORD.write(record),
        **_DETAILS.write(details),
        **_SEARCH.write(details.search),
        **_OBJECTIVE.write(details.objective),
        **_COVARIANCE.write(details.covariance),
        "options": _write_options(record.options),
        "runners_up": list(details.objective.runners_up),
        "cautions": [(caution.category, caution.message) for caution in record.cautions],
        "roles": record.roles and [_write_role(row) for row in record.roles()],
        "standing": details.invariance and _INVARIANCE.write(details.invariance),
        "test": _TEST.write(details.test),
        "losses": _LOSSES.write(details.losses),
        "omissions": details.omissions and _write_omissions(details.omissions),
        "tuning": [_CANDIDATE.write(row) for row in details.tuning],
        "explanation": [_LEFT_OUT.write(row) for row in details.explanation],
    }


def read_record(state: State) -> Record:
    roles = state["roles"]
    return Record(
        **_RECORD.read(state),
        options=_read_options(state["options"]),
        roles=None if roles is None else partial(tuple, [*map(_read_role, roles)]),
        cautions=tuple(Caution(category, message) for category, message in state["cautions"]),
        details=Details(
            **_DETAILS.read(state),
            search=Search(**_SEARCH.read(state)),
            objective=Objective(**_OBJECTIVE.read(state), runners_up=tuple(state["runners_up"])),
            covariance=Covariance(**_COVARIANCE.read(state)),
            invariance=state["standing"] and Invariance(**_INVARIANCE.read(state["standing"])),
            test=ChiSquared(**_TEST.read(state["test"])),
            losses=Losses(**_LOSSES.read(state["losses"])),
            omissions=state["omissions"] and _read_omissions(state["omissions"]),
            tuning=tuple(CandidateSet(**_CANDIDATE.read(row)) for row in state["tuning"]),
            explanation=tuple(LeftOut(**_LEFT_OUT.read(row)) for row in state["explanation"]),
        ),
    )
