"""The keys of a saved fit. They are spelt out, so that renaming a field changes no file."""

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
from iqreg.selection.roles import Role
from iqreg.storage.archive import State


def _write_options(options: Options) -> State:
    optimizer: Any = options.optimizer
    return {
        "tau": options.tau,
        "estimator": options.estimator,
        "gamma": options.gamma,
        "bandwidth": options.bandwidth,
        "kernel": options.kernel,
        "max_terms": options.max_terms,
        "seed": options.seed,
        "cov_type": options.cov_type,
        "tolerance": options.tolerance,
        "set_aside": options.set_aside,
        "optimizer": {
            "name": str(getattr(optimizer, "name", type(optimizer).__name__)),
            # A built-in optimizer's fields are its public arguments, which are never renamed.
            "settings": asdict(optimizer) if type(optimizer) in BUILT_IN.values() else None,
        },
    }


def _read_options(state: State) -> Options:
    name, settings = state["optimizer"]["name"], state["optimizer"]["settings"]
    return Options(
        tau=state["tau"],
        estimator=state["estimator"],
        gamma=state["gamma"],
        bandwidth=state["bandwidth"],
        kernel=state["kernel"],
        max_terms=state["max_terms"],
        seed=state["seed"],
        cov_type=state["cov_type"],
        tolerance=state["tolerance"],
        set_aside=state["set_aside"],
        optimizer=Unsaved(name) if settings is None else BUILT_IN[name](**settings),
    )


def _write_candidate(row: CandidateSet) -> State:
    return {
        "gamma": row.gamma,
        "terms": row.terms,
        "loss": row.loss,
        "pvalue": row.pvalue,
        "held_out_loss": row.held_out_loss,
        "chosen": row.chosen,
        "drift": row.drift,
    }


def _read_candidate(state: State) -> CandidateSet:
    return CandidateSet(
        gamma=state["gamma"],
        terms=state["terms"],
        loss=state["loss"],
        pvalue=state["pvalue"],
        held_out_loss=state["held_out_loss"],
        chosen=state["chosen"],
        drift=state["drift"],
    )


def _write_left_out(row: LeftOut) -> State:
    return {
        "term": row.term,
        "reason": row.reason,
        "loss_change": row.loss_change,
        "signal_pvalue": row.signal_pvalue,
        "invariance_pvalue": row.invariance_pvalue,
        "added_statistic": row.added_statistic,
        "added_pvalue": row.added_pvalue,
    }


def _read_left_out(state: State) -> LeftOut:
    return LeftOut(
        term=state["term"],
        reason=state["reason"],
        loss_change=state["loss_change"],
        signal_pvalue=state["signal_pvalue"],
        invariance_pvalue=state["invariance_pvalue"],
        added_statistic=state["added_statistic"],
        added_pvalue=state["added_pvalue"],
    )


def _write_role(row: Role) -> State:
    return {
        "term": row.term,
        "role": row.role,
        "reason": row.reason,
        "direction": row.direction,
        "signal_pvalue": row.signal_pvalue,
        "varies_pvalue": row.varies_pvalue,
        "column": row.column,
        "without": row.without,
    }


def _read_role(state: State) -> Role:
    return Role(
        term=state["term"],
        role=state["role"],
        reason=state["reason"],
        direction=state["direction"],
        signal_pvalue=state["signal_pvalue"],
        varies_pvalue=state["varies_pvalue"],
        column=state["column"],
        without=state["without"],
    )


def _write_omissions(omissions: OmittedTerms) -> State:
    return {
        "varying": [
            {
                "column": row.column,
                "effect": row.effect,
                "std_err": row.std_err,
                "between_sd": row.between_sd,
                "sign_holds": row.sign_holds,
                "agreeing": row.agreeing,
                "sites": row.sites,
            }
            for row in omissions.varying
        ],
        "moves": [
            {"term": row.term, "column": row.column, "with_term": row.with_term}
            for row in omissions.moves
        ],
    }


def _read_omissions(state: State) -> OmittedTerms:
    return OmittedTerms(
        tuple(
            VaryingEffect(
                column=row["column"],
                effect=row["effect"],
                std_err=row["std_err"],
                between_sd=row["between_sd"],
                sign_holds=row["sign_holds"],
                agreeing=row["agreeing"],
                sites=row["sites"],
            )
            for row in state["varying"]
        ),
        tuple(
            CoefficientChange(row["term"], row["column"], row["with_term"])
            for row in state["moves"]
        ),
    )


def write_record(record: Record) -> State:
    """Every statistic is computed first, so that no later release changes what the result says."""
    search, details = record.details.search, record.details
    test, losses, invariance = details.test, details.losses, details.invariance
    return {
        "options": _write_options(record.options),
        "terms": record.terms,
        "coefficients": record.coefficients,
        "gamma": record.gamma,
        "rule": record.rule,
        "bandwidth": details.objective.bandwidth,
        "objective": details.objective.value,
        "converged": record.converged,
        "optimizer": search.optimizer,
        "completed": search.completed,
        "n_solves": search.n_solves,
        "gates": search.gates,
        "runners_up": list(details.objective.runners_up),
        "cautions": [(caution.category, caution.message) for caution in record.cautions],
        "aside": record.aside,
        "screened": record.screened,
        "blind": record.null_space,
        "clusters": record.clusters,
        "roles": record.roles and [_write_role(row) for row in record.roles()],
        "root": details.covariance.root,
        "level_variances": details.covariance.own,
        "error_df": details.covariance.df,
        "standing": invariance
        and {
            "verdict": invariance.verdict,
            "drift": invariance.drift,
            "pooled_drift": invariance.pooled_drift,
        },
        "test": {"value": test.value, "df": test.df, "shares": test.shares},
        "losses": {"fit": losses.fit, "pooled": losses.pooled, "null": losses.null},
        "pooled": details.pooled,
        "bent": details.bent,
        "omissions": details.omissions and _write_omissions(details.omissions),
        "tuning": [_write_candidate(row) for row in details.tuning],
        "explanation": [_write_left_out(row) for row in details.explanation],
    }


def read_record(state: State) -> Record:
    test, losses, invariance = state["test"], state["losses"], state["standing"]
    roles = state["roles"]
    return Record(
        options=_read_options(state["options"]),
        terms=state["terms"],
        coefficients=state["coefficients"],
        gamma=state["gamma"],
        rule=state["rule"],
        aside=state["aside"],
        screened=state["screened"],
        null_space=state["blind"],
        clusters=state["clusters"],
        roles=None if roles is None else partial(tuple, [_read_role(row) for row in roles]),
        converged=state["converged"],
        cautions=tuple(Caution(category, message) for category, message in state["cautions"]),
        details=Details(
            search=Search(
                optimizer=state["optimizer"],
                completed=state["completed"],
                n_solves=state["n_solves"],
                gates=state["gates"],
            ),
            objective=Objective(state["objective"], state["bandwidth"], tuple(state["runners_up"])),
            covariance=Covariance(state["root"], state["level_variances"], state["error_df"]),
            invariance=invariance
            and Invariance(invariance["verdict"], invariance["drift"], invariance["pooled_drift"]),
            test=ChiSquared(test["value"], test["df"], test["shares"]),
            losses=Losses(losses["fit"], losses["pooled"], losses["null"]),
            pooled=state["pooled"],
            bent=state["bent"],
            omissions=state["omissions"] and _read_omissions(state["omissions"]),
            tuning=tuple(map(_read_candidate, state["tuning"])),
            explanation=tuple(map(_read_left_out, state["explanation"])),
        ),
    )
