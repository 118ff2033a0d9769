"""The verdict on a fit, in plain sentences."""

from collections.abc import Sequence

from iqreg.report.view import FitView


def in_words(items: Sequence[object], most: int = 5, noun: str = "terms") -> str:
    """Such as "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"the {len(names)} {noun}"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def verdict(fit: FitView) -> str:
    response, aside = fit.data.response, len(fit.set_aside)
    where = f"the {fit.data.n_env - aside} environments"
    if aside:
        where += f" other than {in_words(fit.set_aside, 4, 'set aside')}"
    quantile = "median" if fit.tau == 0.5 else f"{fit.tau:g} quantile"
    subject = f"the {quantile} of {response}"
    if fit.selected:
        subject = f"the effect of {in_words(fit.selected, noun='selected terms')} on {subject}"
    p = "p < 0.001" if fit.pvalue < 0.001 else f"p = {fit.pvalue:.3f}"
    if not fit.df:
        return "No verdict of invariance: this fit leaves nothing to compare between environments."
    if fit.verdict == "invariant":
        if fit.pvalue < 0.05:
            return (
                f"Invariant, narrowly: {subject} passes the test in {where} ({p}, against a bar "
                "of 0.001)."
            )
        return f"Invariant: {subject} does not differ detectably between {where} ({p})."
    gap = (
        f"An environment's own fit typically lies {fit.drift:.3g} from the common one, in units "
        "of the response"
    )
    if fit.drift < 0.9 * fit.pooled_drift:
        gap += f", against {fit.pooled_drift:.3g} with all terms"
    if fit.verdict == "nearly invariant":
        if fit.drift >= 0.9 * fit.pooled_drift:
            gap += "; all terms together are as steady, so this says little about which are causes"
        return f"Nearly invariant: {subject} differs between {where} ({p}), but little. {gap}."
    if fit.pvalue > 0.001:  # only in results of format 1
        return (
            "No invariant set was accepted when this fit was made, so read its terms as predictors."
        )
    opening = "No invariant set" if fit.rule in ("test", "fallback") else "Not invariant"
    return (
        f"{opening}: {subject} differs between {where} ({p}), so read the terms as predictors, "
        f"not causes. {gap}."
    )
