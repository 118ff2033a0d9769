"""The side-by-side summary of a quantile process."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import pandas as pd

from iqreg._validation import listing
from iqreg.exceptions import two_valued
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
from iqreg.report.tables import Report, Table, number, pvalue
from iqreg.report.view import FitView, ShapesView

_SIDE_BY_SIDE = 5


def _table(fits: Sequence[FitView], names: Sequence[str], title: str) -> Table:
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
        rows.append(["Drift", *(number(fit.drift) for fit in fits)])
        rows.append(["Gamma", *(f"{fit.gamma:g}" for fit in fits)])
    rows.append(["Pseudo R-squared", *(f"{fit.prsquared:.4f}" for fit in fits)])
    if compared:
        rows.append(["Invariance p-value", *(pvalue(fit.pvalue) for fit in fits)])
    return Table(rows, ["tau", *(f"{fit.tau:g}" for fit in fits)], title=title)


def _notes(fits: Sequence[FitView]) -> Iterator[str]:
    where, data = defaultdict(list), fits[0].data
    for fit in fits:
        for note in (*cautions(fit), *causal_note(fit), *search_note(fit), *sites_note(fit)):
            where[note].append(fit.tau)
    for message, taus in where.items():
        yield message if len(taus) == len(fits) else f"At tau = {listing(taus, 20)}: {message}"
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


def _headlines(fits: Sequence[FitView]) -> Iterator[str]:
    if fits[0].data.event is not None:
        yield two_valued(fits[0].data.response)
        return
    if fits[0].data.n_env == 1:
        yield ONE_COHORT
        yield from _on_shapes(fits)
        return
    if any(fit.roles is None for fit in fits):
        return
    roles = pd.concat({fit.tau: fit.roles for fit in fits}, names=["tau"]).reset_index()
    strong = pd.concat({fit.tau: strong_left_out(fit) for fit in fits}, names=["tau"]).reset_index()

    def listed(rows: pd.DataFrame) -> str:
        taus = rows.groupby("term", sort=False)["tau"].agg(tuple)
        return "; ".join(
            f"{named(taus.index[[t == group for t in taus]])} at "
            + ("every tau" if len(group) == len(fits) else f"tau = {listing(group, 20)}")
            for group in dict.fromkeys(taus)
        )

    causes, kept = roles["role"] == "cause", roles["kept"]
    yield (
        f"Confirmed causes: {listed(roles[causes])}." if causes.any() else "No cause is confirmed."
    )
    if causes.any() and not roles["tested"].hasnans:
        parts = (roles[causes & (roles["tested"] == grade)] for grade in (True, False))
        yield from grades(fits[0].data.response, *map(listed, parts))
    if (others := roles["selected"] & ~causes & ~kept).any():
        yield f"In the fit, but not confirmed: {listed(roles[others])}. roles() says why."
    yield from near_copies_note({k: v for fit in fits for k, v in fit.near_copies.items()})
    if kept.any():
        yield f"Kept at your request, as your own claim: {named(roles['term'][kept].unique())}."
    yield from _on_shapes(fits)
    if len(strong):
        yield (
            f"Left out although predictive: {listed(strong)}. Each fit's summary has the price "
            "in loss. Pass keep= for a term that you know to be a cause."
        )


def process_summary(fits: Sequence[FitView], title: str | None) -> Report:
    data = fits[0].data
    shown = pd.DataFrame([fit.bse.notna() | fit.params.isna() for fit in fits]).any()
    sites = f", {data.n_env} environments" * (data.n_env > 1)
    title = title or f"Quantile process of {data.response}: {data.n_rows} rows{sites}"
    tables = [
        _table(fits[i : i + _SIDE_BY_SIDE], list(shown.index[shown]), "" if i else title)
        for i in range(0, len(fits), _SIDE_BY_SIDE)
    ]
    return Report(tables, list(_notes(fits)), _headlines(fits))
