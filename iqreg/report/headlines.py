"""The sentences that head a summary: confirmed causes, other terms, and the invariance verdict."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from iqreg.exceptions import two_valued
from iqreg.report.tables import decimals, rounded
from iqreg.report.view import HEADLINE, FitView, ShapesView

ONE_COHORT = "One cohort, so invariance was not tested: every term is in the fit."
NO_ROLES = "This result was saved without its rows by an earlier release, so it names no causes."
_NAMED = 12  # terms in one sentence
_NAMED_ASIDE = 4
_STRONG = 0.001  # the p-value of a left-out term's effect

# By the reason that a selected term is not confirmed: what is missing, and what to do.
_MISSING = {
    "nothing ruled out": (
        "These environments ruled out no other set of terms, so an effect of the response would "
        "be selected like a cause. Add environments in which the predictors were set or drawn "
        "differently."
    ),
    "direction unsure": (
        "The other columns do not settle whether {} on the response or {} it. An environment "
        "that disturbs {} would."
    ),
    "not in the graph": (
        "The direction cannot be checked for a term that is constant within environments."
    ),
    "has a twin": "A near-copy would do as well.",
    "identity": (
        "The fit is all but exact. An identity holds everywhere, whichever of its columns is the "
        "cause, so only the study's design can tell."
    ),
    "weak effect": "The effect at this quantile is too weak to confirm; more rows would help.",
}


def in_words(items: Sequence[object], most: int = 5, noun: str = "terms") -> str:
    """Such as "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"the {len(names)} {noun}"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def quantile_of(fit: FitView) -> str:
    quantile = "median" if fit.tau == 0.5 else f"{fit.tau:g} quantile"
    return f"the {quantile} of {fit.data.response}"


def named(terms: Iterable[str]) -> str:
    names = list(terms)
    return in_words(names[:_NAMED] + [f"{len(names) - _NAMED} more"] * (len(names) > _NAMED), 99)


def _confirmed(fit: FitView, roles: pd.DataFrame) -> str:
    causes = roles.index[roles["role"] == "cause"]
    if not len(causes):
        return f"No cause of {quantile_of(fit)} is confirmed."
    return f"Confirmed cause{'s' * (len(causes) > 1)} of {quantile_of(fit)}: {named(causes)}."


def grades(response: str, tested: str, untested: str) -> Iterator[str]:
    """What the causes rest on. Each grade's terms are in words, or empty."""
    if tested:
        yield (
            f"Tested, since the environments moved the term and {response} followed: {tested}. "
            "This assumes that they moved no hidden cause with it."
        )
    if untested:
        yield (
            f"Not tested: {untested}. This assumes that nothing hidden drives both the term and "
            f"{response}."
        )
    yield f"All assume that no environment acts on {response} itself, as a trial's arms do."


def _on_causes(fit: FitView, roles: pd.DataFrame) -> Iterator[str]:
    if not len(causes := roles[roles["role"] == "cause"]):
        return
    if causes["tested"].hasnans:
        yield "An earlier release saved this result, and did not record which causes were tested."
        return
    yield from grades(
        fit.data.response, *(named(causes.index[causes["tested"] == k]) for k in (True, False))
    )
    yield from sizes_in_words(fit, roles)


def sizes_in_words(fit: FitView, roles: pd.DataFrame) -> Iterator[str]:
    causes = roles[roles["role"] == "cause"]
    sizes = [
        f"{row.Index[1]} {row.value:.{(d := decimals(row.upper - row.value))}f} "
        f"({row.lower:.{d}f} to {row.upper:.{d}f})"
        for row in fit.sizes[fit.sizes.index.isin(causes.index, level="term")].itertuples()
    ]
    without = roles.index[roles["selected"] & roles["coef_without"].isna()]
    source = f", from a fit without {named(without)}, which may follow from {fit.data.response}"
    if sizes:
        yield (
            f"Effect{'s' * (len(sizes) > 1)} with {100 * (1 - fit.alpha):g}% "
            f"interval{'s' * (len(sizes) > 1)}{source * bool(len(without))}: {named(sizes)}."
        )


def near_copies_note(groups: dict[str, list[str]]) -> Iterator[str]:
    if groups:
        said = "; ".join(
            f"one of {', '.join([own, *others][:_NAMED])}" for own, others in groups.items()
        )
        yield f"Near-copies, which the data cannot tell apart. Each effect is that of {said}."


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
        changes = [f"{term} ({change:+.1%})" for term, change in table["loss_change"].items()]
        step = "Raise max_terms, or pass" if (table["reason"] == "over max_terms").any() else "Pass"
        yield (
            f"Left out although predictive, with the change in loss if added: "
            f"{named(changes)}. {step} keep= for a term that you know to be a cause, such as a "
            "randomised treatment."
        )


def nonlinearity_note(terms: list[str]) -> Iterator[str]:
    if terms:
        enter = "it enters" if len(terms) == 1 else "they enter"
        yield (
            f"The effect of {named(terms)} clearly bends, but {enter} as a straight line. That "
            f"can hide a cause, or make one look unstable. Write s({terms[0]}) in the formula, or "
            "pass curves=True."
        )


def shapes_in_words(shapes: ShapesView) -> str:
    parts = [f"{named(shapes.bends)} bend{'s' * (len(shapes.bends) == 1)}"] * bool(shapes.bends)
    if shapes.unclear:
        parts.append(f"{named(shapes.unclear)} may bend, which the data do not settle")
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


def misfits(fit: FitView) -> list[str]:
    return [text for category, text in fit.cautions if category == HEADLINE]


def _on_shapes(fit: FitView) -> Iterator[str]:
    yield from nonlinearity_note(fit.bent)
    yield from misfits(fit)
    if fit.shapes is not None:
        yield _curves(fit.shapes)


def verdict(fit: FitView) -> str:
    aside = len(fit.set_aside)
    where = f"the {fit.data.n_env - aside} environments"
    if aside:
        noun = "environment " if aside == 1 else "environments " * (aside <= _NAMED_ASIDE)
        where += f" other than {noun}{in_words(fit.set_aside, _NAMED_ASIDE, 'set aside')}"
    subject = f"the fit of {quantile_of(fit)} on {in_words(fit.selected, noun='selected terms')}"
    p = "p < 0.001" if fit.pvalue < 0.001 else f"p = {fit.pvalue:.3f}"
    if not fit.selected:
        same = "does not differ detectably" if fit.verdict == "invariant" else "differs"
        alone = f" By itself, {quantile_of(fit)} {same} between {where} ({p})." if fit.df else ""
        return f"No term is selected, so this fit explains nothing.{alone}"
    if not fit.df:
        return "No verdict of invariance: this fit leaves nothing to compare between environments."
    if fit.verdict == "invariant":
        if fit.pvalue < 0.05:
            return (
                f"Invariant, narrowly: {subject} passes the test in {where} ({p}; a set fails "
                "below 0.001)."
            )
        return f"Invariant: {subject} does not differ detectably between {where} ({p})."
    gap = (
        f"An environment's own fit typically lies {rounded(fit.drift)} from the common one, in "
        f"units of the response, where the residual SD is about {rounded(fit.residual_size)}"
    )
    if fit.drift < 0.9 * fit.pooled_drift:
        gap += f". With all terms it lies {rounded(fit.pooled_drift)} away"
    if fit.verdict == "nearly invariant":
        return f"Nearly invariant: {subject} differs between {where} ({p}), but little. {gap}."
    if fit.pvalue > 0.001:  # only in results of format 1
        return (
            "No invariant set was accepted when this fit was made, so read its terms as predictors."
        )
    finding = "No invariant set" if fit.rule in ("test", "fallback") else "Not invariant"
    kept = fit.roles is not None and fit.roles["kept"].any()
    terms = "any terms but the kept ones" if kept else "the terms"
    return (
        f"{finding}: {subject} differs between {where} ({p}), so read {terms} as predictors. {gap}."
    )


def headlines(fit: FitView) -> Iterator[str]:
    if fit.data.event is not None:
        yield two_valued(fit.data.response)
        return
    if fit.data.n_env == 1:
        yield ONE_COHORT
        yield from _on_shapes(fit)
        return
    if fit.roles is None:
        yield NO_ROLES
    else:
        yield _confirmed(fit, fit.roles)
        yield from _on_causes(fit, fit.roles)
        yield from _unconfirmed(fit, fit.roles)
        yield from near_copies_note(fit.near_copies)
    yield from _left_out(fit)
    yield from _on_shapes(fit)
    yield verdict(fit)
    if fit.verdict == "none" and fit.df and fit.rule in ("test", "fallback", "common"):
        yield (
            "Hidden confounding, where something unmeasured acts on both a predictor and the "
            "response, could also give this result. iqreg.baselines.HiddenICP allows for it, if "
            "the environments only add shifts to the predictors."
        )
