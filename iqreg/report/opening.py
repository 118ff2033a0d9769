"""What a summary opens with: what is confirmed, what is only stable, and what was left out."""

from collections.abc import Iterable, Iterator

import pandas as pd

from iqreg.report.verdict import in_words, quantile_of, verdict
from iqreg.report.view import FitView, ShapesView

_NAMED = 12  # terms in one sentence
_STRONG = 0.001  # the p-value of a left-out term's effect

# By the reason that a selected term is not confirmed: what is missing, and what to do.
_MISSING = {
    "nothing ruled out": (
        "These environments ruled out no rival set, so an effect of the response would be "
        "selected like a cause. Add environments in which the predictors were set or drawn "
        "differently."
    ),
    "direction unsure": (
        "The other columns do not settle whether {} on the response or {} it. An environment "
        "that disturbs {} would."
    ),
    "not in the graph": (
        "The direction cannot be checked for a term that is constant within environments, or "
        "for more than 11 terms."
    ),
    "has a twin": "A column that was screened out would do as well; see the warning.",
    "weak effect": "The effect at this quantile is too weak to confirm; more rows would help.",
}


def named(terms: Iterable[str]) -> str:
    names = list(terms)
    return in_words(names[:_NAMED] + [f"{len(names) - _NAMED} more"] * (len(names) > _NAMED), 99)


def _confirmed(fit: FitView, roles: pd.DataFrame) -> str:
    causes = roles.index[roles["role"] == "cause"]
    if not len(causes):
        return f"No cause of {quantile_of(fit)} is confirmed."
    return f"Confirmed cause{'s' * (len(causes) > 1)} of {quantile_of(fit)}: {named(causes)}."


def _unconfirmed(fit: FitView, roles: pd.DataFrame) -> Iterator[str]:
    chosen = [row for row in roles.itertuples() if row.selected and not row.kept]
    for reason, missing in _MISSING.items():
        if terms := [row.Index for row in chosen if row.reason == reason]:
            words = (
                ("they act", "follow", "them") if len(terms) > 1 else ("it acts", "follows", "it")
            )
            yield f"Stable, but not confirmed: {named(terms)}. {missing.format(*words)}"
    if terms := [row.Index for row in chosen if row.role == "varies"]:
        yield (
            f"In the fit, with an effect that varies between environments: {named(terms)}. The "
            "table has the pooled coefficient; heterogeneity() has the average and the spread."
        )
    if terms := list(roles.index[roles["kept"]]):
        yield f"Kept at your request, as your own claim: {named(terms)}."


def strong_left_out(fit: FitView) -> pd.DataFrame:
    table = fit.left_out[fit.left_out["reason"] != "no signal"]
    strong = (table["signal_pvalue"] < _STRONG) | (table["reason"] == "signal with others")
    return table[strong].sort_values("loss_change", kind="stable")


def _left_out(fit: FitView) -> Iterator[str]:
    if len(table := strong_left_out(fit)):
        prices = [f"{term} ({change:+.1%})" for term, change in table["loss_change"].items()]
        step = "Raise max_terms, or pass" if (table["reason"] == "over max_terms").any() else "Pass"
        yield (
            f"Left out although predictive, with the change in loss if added: "
            f"{named(prices)}. {step} keep= for a term that you know to be a cause, such as a "
            "randomised treatment."
        )


def bent(terms: list[str]) -> Iterator[str]:
    if terms:
        enter = "it enters" if len(terms) == 1 else "they enter"
        yield (
            f"The effect of {named(terms)} clearly bends, but {enter} as a straight line. That "
            f"can hide a cause, or make one look unstable. Write s({terms[0]}) in the formula, or "
            "pass curves=True."
        )


def shapes_in_words(shapes: ShapesView) -> str:
    parts = [f"{named(shapes.bends)} bend{'s' * (len(shapes.bends) == 1)}"] * bool(shapes.bends)
    if shapes.products:
        parts.append(f"the fit multiplies {named(f'{a} by {b}' for a, b in shapes.products)}")
    return "; ".join(parts) or "no selected term needs a bend or a product"


def _curves(shapes: ShapesView) -> str:
    said = f"Curves: {shapes_in_words(shapes)}."
    if not shapes.pvalues:
        return said
    tests = [f"{term} has p = {p:.3f}" for term, p in shapes.pvalues.items() if not p < _STRONG]
    if len(tests) < len(shapes.pvalues):
        subject = "every other term" if tests else "each" if len(shapes.pvalues) > 1 else "it"
        tests.append(f"{subject} has p < {_STRONG}")
    return (
        f"{said} The table has each term's average effect, and plot_partial() its shape. "
        f"Tested as a whole, {named(tests)}."
    )


def opening(fit: FitView) -> Iterator[str]:
    if fit.roles is None:
        yield "This result was saved without its rows by an earlier release, so it names no causes."
    else:
        yield _confirmed(fit, fit.roles)
        yield from _unconfirmed(fit, fit.roles)
    yield from _left_out(fit)
    yield from bent(fit.bent)
    if fit.shapes is not None:
        yield _curves(fit.shapes)
    yield verdict(fit)
    if fit.verdict == "none" and fit.df and fit.rule in ("test", "fallback", "common"):
        yield (
            "Hidden confounding, where something unmeasured acts on both a predictor and the "
            "response, could also give this result. iqreg.baselines.HiddenICP allows for it, if "
            "the environments only add shifts to the predictors."
        )
