"""What the report of a fit or of a process holds: the plots that bear on its findings."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from iqreg.report import assumptions
from iqreg.report.findings import VARIES, terms_by_label
from iqreg.report.headlines import quantile_of
from iqreg.report.page import Page, Plot
from iqreg.report.view import FitView

_MOST_PLOTS = 3  # of one kind
_MOST_COLUMNS = 40
_NO_ROWS = "The plots need the rows, which remove_data() dropped."


def _curved(fit: FitView) -> list[str]:
    return [*fit.bent, *(fit.shapes.bends + fit.shapes.unclear if fit.shapes else ())]


def _fit_plots(results: Any, fit: FitView, variables: dict[str, str]) -> Iterator[Plot]:
    if 0 < len(fit.term_of) <= _MOST_COLUMNS:
        yield Plot(
            "Each coefficient with its interval. The pooled fit is ordinary quantile regression on "
            "all terms.",
            results.plot_coefficients,
        )
    terms = terms_by_label(fit)[VARIES]
    varying = [column for column, term in fit.term_of.items() if term in terms]
    sites = results.heterogeneity()["sites"] if varying else {}
    for column in [c for c in varying if sites[c] > 1][:_MOST_PLOTS]:
        yield Plot(
            f"The effect of {column} in each environment, with the range to expect at a new one.",
            partial(results.plot_forest, column),
        )
    for term in [t for t in _curved(fit) if t in variables][:_MOST_PLOTS]:
        line = " The data bend more than the formula allows." * (term in fit.bent)
        yield Plot(
            f"The fit against {variables[term]}, averaged over the other terms.{line}",
            partial(results.plot_partial, variables[term]),
        )
    if fit.data.n_env > 1 and not fit.data.env_intercepts:
        yield Plot(
            f"If one fit suits every environment, a share {fit.tau:g} of each lies below it.",
            results.plot_calibration,
        )
    else:
        yield Plot(
            f"The distribution of the residuals, which should pass through {fit.tau:g} at 0.",
            results.plot_residuals,
        )


def fit_page(results: Any, fit: FitView, variables: dict[str, str] | None, call: str) -> Page:
    """``variables`` has the one variable behind each term that has one; None without the rows."""
    plots = [] if variables is None else list(_fit_plots(results, fit, variables))
    return Page(
        f"Quantile regression for {quantile_of(fit)}",
        results.summary(),
        plots,
        list(assumptions.of_fits([fit])),
        call,
        results.summary(details=True),
        _NO_ROWS * (variables is None),
    )


def process_page(
    process: Any, fits: Sequence[FitView], variables: dict[str, str] | None, call: str
) -> Page:
    plots, data = [], fits[0].data
    if variables is not None:
        smooth = [t for fit in fits for t in _curved(fit) if t in variables and t not in fit.bent]
        plots = [
            Plot(
                f"The fitted quantiles against {x}, over the data.",
                partial(process.plot_centiles, x),
            )
            for x in list(dict.fromkeys(map(variables.get, smooth)))[:_MOST_PLOTS]
        ]
        plots.append(Plot("Each coefficient across the quantiles, with its band.", process.plot))
    if len({tuple(fit.selected) for fit in fits}) > 1 and len(data.terms) <= _MOST_COLUMNS:
        plots.append(Plot("Which term is selected at which quantile.", process.plot_selection))
    return Page(
        f"Quantile regression for {data.response}, across quantiles",
        process.summary(),
        plots,
        list(assumptions.of_fits(fits)),
        call,
        process.summary(details=True) if data.n_env > 1 else None,
        _NO_ROWS * (variables is None),
    )
