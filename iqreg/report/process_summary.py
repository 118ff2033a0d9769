"""The side-by-side summary of a quantile process."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import pandas as pd

from iqreg._validation import listing
from iqreg.exceptions import two_valued
from iqreg.report import findings
from iqreg.report.fit_summary import (
    causal_note,
    cautions,
    data_notes,
    one_cohort_note,
    search_note,
    sites_note,
)
from iqreg.report.headlines import (
    ONE_COHORT,
    grades,
    misfits,
    named,
    near_copies_note,
    nonlinearity_note,
    shapes_in_words,
    strong_left_out,
)
from iqreg.report.tables import Report, Table, number, pvalue, rounded
from iqreg.report.view import FitView, ShapesView

_SIDE_BY_SIDE = 5


def _table(fits: Sequence[FitView], names: Sequence[str], title: str, details: bool) -> Table:
    rows = []
    for name in names:
        pairs = [(fit.params[name], fit.bse[name]) for fit in fits]
        rows.append(
            [
                name,
                *("n.e." if pd.isna(b) else "-" if pd.isna(se) else number(b) for b, se in pairs),
            ]
        )
        rows.append(["", *("" if pd.isna(se) else f"({number(se)})" for _, se in pairs)])
    if any(fit.set_aside for fit in fits):
        rows.append(["Rows fitted", *(str(fit.n_fitted) for fit in fits)])
        rows.append(["Environments set aside", *(str(len(fit.set_aside)) for fit in fits)])
    if compared := fits[0].data.n_env > 1:
        rows.append(["Verdict", *(fit.verdict.removesuffix(" invariant") for fit in fits)])
        rows.append(["Drift", *((number if details else rounded)(fit.drift) for fit in fits)])
        if details:
            rows.append(["Gamma", *(f"{fit.gamma:g}" for fit in fits)])
        else:
            rows.append(["Residual SD", *(rounded(fit.residual_size) for fit in fits)])
    rows.append(["Pseudo R-squared", *(f"{fit.prsquared:.4f}" for fit in fits)])
    if compared:
        rows.append(["Invariance p-value", *(pvalue(fit.pvalue) for fit in fits)])
    return Table(rows, ["tau", *(f"{fit.tau:g}" for fit in fits)], title=title)


def _by_quantile(
    fits: Sequence[FitView], notes_of: Callable[[FitView], Iterable[str]]
) -> Iterator[str]:
    """Each distinct note once."""
    where = defaultdict(list)
    for fit in fits:
        for note in notes_of(fit):
            where[note].append(fit.tau)
    for message, taus in where.items():
        yield message if len(taus) == len(fits) else f"At tau = {listing(taus, 20)}: {message}"


def _notes(fits: Sequence[FitView]) -> Iterator[str]:
    data = fits[0].data
    yield from _by_quantile(
        fits, lambda fit: (*cautions(fit), *causal_note(fit), *search_note(fit), *sites_note(fit))
    )
    failed = [abs(fit.tau - 0.5) for fit in fits if fit.df and fit.verdict != "invariant"]
    if failed and any(
        fit.verdict == "invariant" and abs(fit.tau - 0.5) > min(failed) + 1e-9 for fit in fits
    ):
        yield (
            "The test has less power in the tails, so a pass there says little if it fails nearer "
            "the median. Compare the drifts."
        )
    if len({tuple(fit.selected) for fit in fits}) > 1:
        yield (
            "The set of terms changes with tau, and a coefficient can jump just because another "
            "term enters. To compare quantiles, use test_equal or fit_process(common_set=True)."
        )
    if never := [name for name in data.terms if not any(name in fit.selected for fit in fits)]:
        yield f"Never selected: {listing(never, 20)}."
    yield from data_notes(data)
    if data.n_env == 1:
        key = " n.e. is not estimable." * any(fit.params.hasnans for fit in fits)
        yield f"Standard errors are in brackets.{key} {one_cohort_note(fits[0].shapes is not None)}"
        return
    not_estimable = ", and n.e. not estimable" * any(fit.params.hasnans for fit in fits)
    yield (
        f"A dash is not selected{not_estimable}. Standard errors (in brackets) are conditional on "
        "the selection, and not corrected for it."
    )


def _on_shapes(fits: Sequence[FitView]) -> Iterator[str]:
    yield from nonlinearity_note(
        [t for t in fits[0].data.terms if any(t in fit.bent for fit in fits)]
    )
    yield from misfits(fits[0])
    if all_shapes := [fit.shapes for fit in fits if fit.shapes is not None]:
        bends = list(dict.fromkeys(term for shapes in all_shapes for term in shapes.bends))
        pairs = list(dict.fromkeys(pair for shapes in all_shapes for pair in shapes.products))
        doubts = (term for shapes in all_shapes for term in shapes.unclear if term not in bends)
        shown = ShapesView(bends, pairs, {}, list(dict.fromkeys(doubts)))
        average = " The table has each term's average effect." * bool(
            bends or pairs or shown.unclear
        )
        yield f"Curves: {shapes_in_words(shown)}.{average}"


def _listed(fits: Sequence[FitView], terms_of: Callable[[FitView], Iterable[str]]) -> str:
    """Such as "a and b at every tau; c at tau = 0.9"."""
    found, groups = {fit.tau: set(terms_of(fit)) for fit in fits}, defaultdict(list)
    for term in fits[0].data.terms:
        if taus := tuple(tau for tau, terms in found.items() if term in terms):
            groups[taus].append(term)
    return "; ".join(
        f"{named(terms)} at "
        + ("every tau" if len(taus) == len(fits) else f"tau = {listing(taus, 20)}")
        for taus, terms in groups.items()
    )


def _where(fits: Sequence[FitView], condition: Callable[[pd.DataFrame], pd.Series]) -> str:
    """The terms whose roles meet a condition."""
    return _listed(
        fits, lambda fit: () if fit.roles is None else fit.roles.index[condition(fit.roles)]
    )


def _labelled(fits: Sequence[FitView], label: str) -> str:
    return _listed(fits, lambda fit: findings.terms_by_label(fit)[label])


def _standing(fits: Sequence[FitView], details: bool) -> Iterator[str]:
    if causes := _where(fits, lambda roles: roles["role"] == "cause"):
        yield f"Confirmed causes: {causes}."
        if not any(fit.roles is None or fit.roles["tested"].hasnans for fit in fits):
            tested, others = (_labelled(fits, k) for k in (findings.TESTED, findings.CAUSE))
            yield from grades(fits[0].data.response, tested, others)
    if details:
        yield from ["No cause is confirmed."] * (not causes)
        if others := _where(fits, lambda r: r["selected"] & (r["role"] != "cause") & ~r["kept"]):
            yield f"In the fit, but not confirmed: {others}. roles() says why."
        return
    if stable := _labelled(fits, findings.STABLE):
        yield f"Stable, with little or no detectable difference between environments: {stable}."
    if varying := _labelled(fits, findings.VARIES):
        yield f"Effects that vary between environments: {varying}."
    if unsure := _labelled(fits, findings.MAY_VARY):
        yield f"Effects that may vary: {unsure}."
    yield from ["No cause is confirmed, so the coefficients are associations."] * (not causes)


def _headlines(fits: Sequence[FitView], details: bool) -> Iterator[str]:
    if fits[0].data.event is not None:
        yield two_valued(fits[0].data.response)
        return
    if fits[0].data.n_env == 1:
        yield ONE_COHORT
        yield from _on_shapes(fits)
        return
    if (roles := fits[0].roles) is None:
        return
    yield from _standing(fits, details)
    yield from near_copies_note({k: v for fit in fits for k, v in fit.near_copies.items()})
    if roles["kept"].any():
        yield f"Kept at your request, as your own claim: {named(roles.index[roles['kept']])}."
    yield from _on_shapes(fits)
    if details:
        if strong := _listed(fits, lambda fit: strong_left_out(fit).index):
            yield (
                f"Left out although predictive: {strong}. Each fit's summary has the price "
                "in loss. Pass keep= for a term that you know to be a cause."
            )
    elif strong := _listed(fits, lambda fit: (r.term for r in findings.predictive_left_out(fit))):
        yield (
            f"Left out, though each would change the fit: {strong}. Pass keep= for one that you "
            "know to be a cause."
        )


def _tables(fits: Sequence[FitView], title: str | None, details: bool) -> list[Table]:
    data = fits[0].data
    shown = pd.DataFrame([fit.bse.notna() | fit.params.isna() for fit in fits]).any()
    sites = f", {data.n_env} environments" * (data.n_env > 1)
    title = title or f"Quantile process of {data.response}: {data.n_rows} rows{sites}"
    return [
        _table(fits[i : i + _SIDE_BY_SIDE], list(shown.index[shown]), "" if i else title, details)
        for i in range(0, len(fits), _SIDE_BY_SIDE)
    ]


def process_summary(fits: Sequence[FitView], title: str | None) -> Report:
    return Report(_tables(fits, title, True), list(_notes(fits)), _headlines(fits, True))


def short_process_summary(fits: Sequence[FitView], title: str | None) -> Report:
    """One cohort has nothing to leave out."""
    if fits[0].data.n_env == 1:
        return process_summary(fits, title)

    def notes(fit: FitView) -> Iterator[str]:
        if remedy := findings.remedy(fit):
            yield f"Not invariant.{remedy}"
        yield from findings.cautions(fit)

    not_estimable = ", and n.e. not estimable" * any(fit.params.hasnans for fit in fits)
    key = (
        f"A dash is not selected{not_estimable}. Standard errors (in brackets) take the selection "
        "as given. Drift is how far an environment's own fit typically lies from the common one, "
        "in units of the response. summary(details=True) has more."
    )
    said = [*_by_quantile(fits, notes), *data_notes(fits[0].data), key]
    details = partial(process_summary, fits, title)
    return Report(_tables(fits, title, False), said, _headlines(fits, False), details)
