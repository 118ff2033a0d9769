"""What a fit shows, in the few sentences that open its default summary."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import pandas as pd

from iqreg.exceptions import NO_CAUSE, two_valued
from iqreg.report.fit_summary import search_note
from iqreg.report.headlines import (
    NO_ROLES,
    misfits,
    named,
    near_copies_note,
    quantile_of,
    shapes_in_words,
    sizes_in_words,
    verdict,
)
from iqreg.report.tables import rounded
from iqreg.report.view import HEADLINE, METHOD, FitView

TESTED, CAUSE, STABLE, VARIES = "tested cause", "cause", "stable", "varies"
NO_SIGNAL, UNCONFIRMED, KEPT, MAY_VARY = "no signal", "unconfirmed", "kept", "may vary"
_WHY_LEFT_OUT = {
    "breaks invariance": "would make the fit differ more between environments",
    "uneven spread": "would make the residuals spread unequally between environments",
    "direction in doubt": "would improve the fit, but may follow from the response",
    "borderline": "would improve the fit, but too little",
    "signal with others": "would improve the fit only together with other terms",
    "over max_terms": "would exceed max_terms",
}
_NOT_COMPARED = ("identity", "two-valued response", "has a twin")
_WHY_NO_CAUSE = {
    "identity": "the terms determine the response almost exactly, in either direction",
    "nothing ruled out": "here a consequence of the response would look just as stable",
    "direction unsure": "the other columns do not show which way the effects run",
    "weak effect": "the effects are too weak",
}


def _rows(fit: FitView) -> list[Any]:
    """Those of the roles, as plain objects. Tables of pandas are slow for so little."""
    if (roles := fit.roles) is None:
        return []
    names = ["term", *roles.columns]
    rows = zip(roles.index, roles.to_numpy(object).tolist(), strict=True)
    return [SimpleNamespace(**dict(zip(names, [term, *row], strict=True))) for term, row in rows]


def _label(fit: FitView, row: Any) -> str:
    """A role of `roles()`, with the unconfirmed terms whose effect was compared called stable."""
    if row.role == CAUSE:
        return TESTED if pd.notna(row.tested) and row.tested else CAUSE
    if row.role != UNCONFIRMED or not row.selected or row.reason in _NOT_COMPARED:
        return str(row.role)
    compared = pd.notna(row.direction) and pd.notna(row.varies_pvalue)
    return UNCONFIRMED if not compared else MAY_VARY if row.term in fit.may_vary else STABLE


def role_labels(fit: FitView) -> dict[str, str]:
    if fit.roles is None or fit.data.n_env == 1:
        return {}
    return {row.term: _label(fit, row) + f", {KEPT}" * row.kept for row in _rows(fit)}


def terms_by_label(fit: FitView) -> dict[str, list[str]]:
    """The selected ones."""
    found: dict[str, list[str]] = {label: [] for label in (TESTED, CAUSE, STABLE, VARIES, MAY_VARY)}
    for row in _rows(fit):
        if row.selected:
            found.setdefault(_label(fit, row), []).append(row.term)
    return found


def _causes(fit: FitView, roles: pd.DataFrame, terms: dict[str, list[str]]) -> Iterator[str]:
    causes, response = [row.term for row in _rows(fit) if row.role == CAUSE], fit.data.response
    yield f"Confirmed cause{'s' * (len(causes) > 1)} of {quantile_of(fit)}: {named(causes)}."
    but = f", but for the {len(fit.set_aside)} set aside" * bool(fit.set_aside)
    said = f"This assumes that no environment acts on {response} itself{but}."
    if terms[TESTED]:
        moved = f"the environments moved {named(terms[TESTED])}, and {response} followed"
        said += f" A tested cause has more support: {moved}."
    if terms[CAUSE]:
        which = f"For {named(terms[CAUSE])} it" if terms[TESTED] else "It"
        said += f" {which} also assumes that nothing hidden drives both the term and {response}."
    yield said
    if any(row.selected and pd.isna(row.coef_without) for row in _rows(fit)):
        yield from sizes_in_words(fit, roles)


def _effects(fit: FitView, terms: dict[str, list[str]]) -> str:
    between, parts = f" between the {fit.data.n_env - len(fit.set_aside)} environments", []
    if stable := terms[STABLE]:
        said = "effects of {} are stable: they differ"
        said = said if len(stable) > 1 else "effect of {} is stable: it differs"
        parts.append(f"the {said.format(named(stable))} little or not detectably{between}")
    if varying := terms[VARIES]:
        said = "effects of {} vary" if len(varying) > 1 else "effect of {} varies"
        parts.append(f"the {said.format(named(varying))}{between * (not stable)}")
    if unsure := terms[MAY_VARY]:
        said = "effects" if len(unsure) > 1 else "effect"
        parts.append(f"the {said} of {named(unsure)} may vary{between * (not parts)}")
    return "; ".join(parts)


def _standing(fit: FitView, roles: pd.DataFrame) -> Iterator[str]:
    terms = terms_by_label(fit)
    effects = _effects(fit, terms)
    if terms[TESTED] or terms[CAUSE]:
        yield from _causes(fit, roles, terms)
        yield from [f"Of the terms that are not confirmed, {effects}."] * bool(effects)
        return
    reasons = {row.reason for row in _rows(fit) if row.selected}
    if any(category == "SimilarEnvironmentsWarning" for category, _ in fit.cautions):
        reasons.clear()  # that warning gives the reason
    why = next((f": {text}" for reason, text in _WHY_NO_CAUSE.items() if reason in reasons), "")
    if effects:
        yield f"On {quantile_of(fit)}, {effects}."
        yield f"These are associations. No cause is confirmed{why}."
    else:
        yield f"No cause of {quantile_of(fit)} is confirmed{why}."


def predictive_left_out(fit: FitView) -> list[Any]:
    return [row for row in _rows(fit) if not row.selected and row.reason in _WHY_LEFT_OUT]


def _left_out(fit: FitView) -> Iterator[str]:
    rows = predictive_left_out(fit)
    groups = {why: [r.term for r in rows if r.reason == key] for key, why in _WHY_LEFT_OUT.items()}
    if said := [f"{named(terms)}, which {why}" for why, terms in groups.items() if terms]:
        yield f"Left out: {'; '.join(said)}. Pass keep= for one that you know to be a cause."


def bends_note(terms: list[str]) -> Iterator[str]:
    if terms:
        yield (
            f"Fitted as a line, but clearly curved: {named(terms)}. Write s({terms[0]}) in the "
            "formula, or pass curves=True."
        )


def _shapes(fit: FitView) -> Iterator[str]:
    yield from bends_note(fit.bent)
    yield from misfits(fit)
    if fit.shapes is not None:
        average = " The table has average slopes; plot_partial() shows the shapes."
        yield f"Curves: {shapes_in_words(fit.shapes)}.{average * bool(fit.shapes.pvalues)}"


def remedy(fit: FitView) -> str:
    """The advice of the warning that there is no invariant set; the verdict says the rest."""
    texts = (text for category, text in fit.cautions if category == "NoInvariantSetWarning")
    return "".join(f" {text.rpartition(NO_CAUSE)[2].strip()}" for text in texts)


def _verdict(fit: FitView) -> str:
    if not (fit.selected and fit.df) or (fit.verdict == "none" and fit.pvalue > 0.001):
        return verdict(fit) + remedy(fit)
    if fit.verdict == "invariant":
        narrowly = ", narrowly" * (fit.pvalue < 0.05)
        return (
            f"Invariant{narrowly}: one fit suits all environments, as far as these data can tell."
        )
    finding = "Not invariant: the environments differ clearly"
    if fit.verdict == "nearly invariant":
        finding = (
            "Nearly invariant: the environments differ, but little beside what the terms explain"
        )
    drift, size = rounded(fit.drift, 2), rounded(fit.residual_size, 2)
    return (
        f"{finding}. In units of the response, their own fits lie about {drift} from the common "
        f"one, and the residual SD is about {size}.{remedy(fit)}"
    )


def of_fit(fit: FitView) -> Iterator[str]:
    if fit.data.event is not None:
        yield two_valued(fit.data.response)
        return
    if fit.data.n_env == 1:
        yield "One cohort, so invariance was not tested, and the coefficients are associations."
    elif fit.roles is None:
        yield NO_ROLES
        yield _verdict(fit)
    else:
        yield from _standing(fit, fit.roles)
        yield from near_copies_note(fit.near_copies)
        yield from _left_out(fit)
        yield _verdict(fit)
    yield from _shapes(fit)


def cautions(fit: FitView) -> Iterator[str]:
    """Those that the findings do not already say."""
    for category, message in fit.cautions:
        if category not in (HEADLINE, METHOD, "NoInvariantSetWarning"):
            yield f"Warning: {message}" if category else message
    if not fit.completed and "branch-and-bound" in fit.optimizer:
        yield from search_note(fit)
    elif fit.n_screened is not None:
        yield f"The {len(fit.data.terms)} terms were first screened down to {fit.n_screened}."
