"""What each kind of result takes for granted, for a reader who has only its report."""

from collections.abc import Iterator, Sequence

from iqreg.report.findings import CAUSE, TESTED, terms_by_label
from iqreg.report.view import DataView, EffectView, FitView, NetworkView


def _of_rows(data: DataView) -> Iterator[str]:
    given = ", given the environment" * (data.n_env > 1)
    yield f"{'Rows' if data.n_clusters is None else 'Clusters'} are independent{given}."
    if data.n_missing:
        yield f"The {data.n_missing} rows that were dropped for missing values are like the others."
    if data.n_left + data.n_right:
        also = " and the environment" * bool(given)
        yield f"Censoring is independent of the response, given the terms{also}."


def of_fits(fits: Sequence[FitView]) -> Iterator[str]:
    data, labels = fits[0].data, [terms_by_label(fit) for fit in fits]
    if fits[0].shapes is None:
        yield f"A quantile of {data.response} is linear in the formula's columns."
    else:
        yield "The curves' shapes were chosen on these data, and the errors take them as given."
    yield from _of_rows(data)
    if data.n_env > 1:
        yield "The terms were selected on these data, and errors and tests do not allow for that."
        if fits[0].cov_type != "environments":
            yield "The errors describe these environments, and not others like them."
        yield "In small environments, or in a tail, the tests can miss a large difference."
    if not any(terms[TESTED] or terms[CAUSE] for terms in labels):
        yield "No cause is confirmed. A term may follow from the response, or share its causes."
        return
    yield f"For a confirmed cause: no fitted environment acts on {data.response} itself."
    if any(terms[TESTED] for terms in labels):
        yield "For a tested cause: the environments moved no hidden cause along with it."
    if any(terms[CAUSE] for terms in labels):
        yield f"For a cause that is not tested: nothing hidden drives both it and {data.response}."


def of_effect(view: EffectView) -> Iterator[str]:
    yield (
        f"The effect is causal only if {view.treatment} was randomised, or the adjusters hold all "
        "that drives both it and the response. No adjuster may follow from the treatment."
    )
    yield from _of_rows(view.data)
    if view.data.n_env > 1:
        yield "The sites are a sample of such sites, whose effects are about normally distributed."


def of_network(view: NetworkView) -> Iterator[str]:
    yield "No hidden variable drives two of those shown. One that does makes a link, or an arrow."
    linear = "Effects are about linear" + ", after any logarithms" * bool(view.logged)
    yield f"{linear}{', and there is no feedback' * view.orient}. Rows are independent."
    bases = set(view.edges["basis"])
    if bases & {"order", "forbid"}:
        yield "The order, and the forbidden arrows, that the call declares are right."
    if bases & {"activity", "experiment", "data", "unchecked"}:
        yield "Each environment changes how a few variables come about, and leaves the rest alone."
