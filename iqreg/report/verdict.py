"""The verdict on a fit, in plain sentences."""

from collections.abc import Sequence

from iqreg.report.view import FitView

_NAMED_ASIDE = 4


def in_words(items: Sequence[object], most: int = 5, noun: str = "terms") -> str:
    """Such as "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"the {len(names)} {noun}"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def quantile_of(fit: FitView) -> str:
    quantile = "median" if fit.tau == 0.5 else f"{fit.tau:g} quantile"
    return f"the {quantile} of {fit.data.response}"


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
        f"An environment's own fit typically lies {fit.drift:.3g} from the common one, in units "
        "of the response"
    )
    if fit.drift < 0.9 * fit.pooled_drift:
        gap += f", against {fit.pooled_drift:.3g} with all terms"
    if fit.verdict == "nearly invariant":
        return f"Nearly invariant: {subject} differs between {where} ({p}), but little. {gap}."
    if fit.pvalue > 0.001:  # only in results of format 1
        return (
            "No invariant set was accepted when this fit was made, so read its terms as predictors."
        )
    opening = "No invariant set" if fit.rule in ("test", "fallback") else "Not invariant"
    kept = fit.roles is not None and fit.roles["kept"].any()
    terms = "any terms but the kept ones" if kept else "the terms"
    return (
        f"{opening}: {subject} differs between {where} ({p}), so read {terms} as predictors. {gap}."
    )
