"""Warnings about quantiles that the follow-up does not reach, and about undeclared limits."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable
from iqreg.core.sample import Sample
from iqreg.estimators.fit import Fit
from iqreg.estimators.record import Caution, Names
from iqreg.inference.follow_up import FollowUp, Level, Range, reaches

_MOST_NAMED = 3
_LEAST_PILE = 5  # rows at a limit, beyond twice those at the next value
_BINDING = 0.02  # the share of rows whose fitted quantile must reach a limit


def in_words(reach: Range) -> str:
    """Rounded inwards, so that each end is itself estimable."""
    low, high = math.ceil(100 * reach[0] - 1e-7) / 100, math.floor(100 * reach[1] + 1e-7) / 100
    if low > high or high <= 0 or low >= 1:
        return "no tau"
    if low > 0 and high < 1:
        return f"tau from {low:g} to {high:g}"
    return f"tau from {low:g} up" if low > 0 else f"tau up to {high:g}"


def estimable(
    sample: Sample, taus: Sequence[float], remedy: str = ""
) -> tuple[list[float], list[Caution]]:
    """The quantiles that the table reaches, and a warning of any others. Raises if none."""
    reach = sample.response.estimable_range()
    if not (lost := [tau for tau in taus if not reaches(reach, tau)]):
        return list(taus), []
    message = (
        f"The quantile is not estimable at tau = {listing(lost, 20)}, since too many responses are "
        f"censored before it. The data reach {in_words(reach)}.{remedy}"
    )
    if len(lost) == len(taus):
        raise ValueError(message)
    return [tau for tau in taus if tau not in lost], [Caution("InferenceWarning", message)]


def _level_name(sample: Sample, level: Level, names: Names) -> str:
    columns = level.columns
    values = sample.x[list(columns), level.row]
    if len(columns) == 1:
        column = sample.x[columns[0]]
        if np.sum(column == values[0]) >= len(column) / 2 or len(np.unique(column)) == 2:
            return f"{names.columns[columns[0]]} = {values[0]:g}"
        return f"{names.columns[columns[0]]} other than {np.median(column):g}"
    if np.count_nonzero(values) == 1:
        return names.columns[columns[int(np.flatnonzero(values)[0])]]
    return f"{'a' if values.any() else 'the reference'} level of {names.terms[level.term]}"


def short_groups(found: FollowUp, sample: Sample, names: Names) -> list[str]:
    """The groups that do not reach a quantile, each with the range that it does."""

    def named(name: str, reach: Range) -> str:
        return f"{name} (which reaches {in_words(reach)})"

    if found.table:
        return [named("the table as a whole", found.table)]
    groups = [named(_level_name(sample, level, names), level.reach) for level in found.levels]
    sites = [
        named(f"environment {names.environments[e]}", reach) for e, reach in found.environments
    ]
    for each, what in ((groups, "levels"), (sites, "environments")):
        if len(each) > _MOST_NAMED:
            each[:] = [f"{len(each)} {what}, such as {each[0]}"]
    return groups + sites


def censored_in(tau: float, groups: list[str]) -> str:
    where = ", ".join(groups) or "some combination of the terms"
    return f"Censoring leaves the {tau:g} quantile not estimable for {where}."


def _not_reached(fit: Fit, names: Names) -> Iterator[str]:
    found, sample = fit.follow_up(), fit.submodels.sample
    used = [label for e, label in enumerate(names.environments) if e not in fit.aside]
    groups = short_groups(found, sample, names._replace(environments=used))
    lost = np.flatnonzero(not_estimable(np.eye(len(names.columns)), found.null_space)).tolist()
    if not groups and not lost:
        return
    result = "The fit there rests on the other rows, and these data cannot check it."
    if lost:
        result = (
            f"So the coefficient of {listing(names.columns[j] for j in lost)} is NaN, as are the "
            "predictions that need it. Choose a tau that all groups reach."
        )
    elif untested := sorted(found.untestable - fit.terms):
        result = (
            f"So it is no finding that {listing(names.terms[t] for t in untested)} is left out. "
            "Choose a tau that all groups reach."
        )
    more = " diagnostics() has each environment's range." * (len(found.environments) > _MOST_NAMED)
    yield f"{censored_in(fit.options.tau, groups)} {result}{more}"


def _extrapolated(fit: Fit) -> Iterator[Caution]:
    sample = fit.submodels.sample
    for side, end in sample.response.ends():
        share = np.mean(side * (sample.y - fit.residuals() - end) > 1e-9 * abs(end))
        if share >= 0.005:
            yield Caution(
                "InferenceWarning" if share > 0.5 else "",
                f"For {share:.0%} of the rows the fitted quantile lies "
                f"{'above' if side > 0 else 'below'} {end:.4g}, where nothing was observed. The "
                "coefficients come from the other rows, and the model extrapolates them to these.",
            )


def _limits(y: Floats, starts: Ints) -> Floats:
    """By group, the highest value if far more rows have it than have the next; otherwise inf."""
    sizes, firsts = np.diff(starts), starts[:-1]
    top = np.maximum.reduceat(y, firsts)
    at_top = y == np.repeat(top, sizes)
    if (counts := np.add.reduceat(at_top, firsts, dtype=np.int64)).max() < _LEAST_PILE:
        return np.full(len(top), np.inf)
    rest = np.where(at_top, -np.inf, y)
    below = np.maximum.reduceat(rest, firsts)
    next_counts = np.add.reduceat(rest == np.repeat(below, sizes), firsts, dtype=np.int64)
    # With few values, as in yes-or-no outcomes, the commonest one is no limit.
    graded = sizes - counts > 3 * next_counts
    return np.where(graded & (counts >= 2 * next_counts + _LEAST_PILE), top, np.inf)


def _undeclared(fit: Fit, response: str) -> Iterator[str]:
    """A limit that no fitted quantile reaches does not bias the fit."""
    sample = fit.submodels.sample
    for side, what, argument in ((1, "ceiling", "upper"), (-1, "floor", "lower")):
        y = side * sample.y
        limits = np.minimum(_limits(y, sample.starts), _limits(y, sample.starts[[0, -1]]))
        if not len(values := side * np.unique(limits[np.isfinite(limits)])):
            continue
        limits, r = sample.per_row(limits), side * fit.residuals()
        if np.mean(y - r >= limits - 1e-9 * np.abs(r).mean()) < _BINDING:
            continue
        where, limit = f"{values[0]:.10g}", f"{values[0]:.10g}"
        if len(values) > 1:
            where = f"their environment's limit ({listing(float(f'{v:.10g}') for v in values)})"
            limit = "limit"
        yield (
            f"{np.mean(y == limits):.0%} of the responses sit at {where}, none lies beyond, and "
            f"the fit reaches it. If that is a {what}, the coefficients are biased. Declare it by "
            f"writing the response as Censored({response}, {argument}={limit})"
            f"{', with a column of those limits' * (len(values) > 1)}."
        )


def censoring_cautions(fit: Fit, names: Names) -> list[Caution]:
    return [
        *(Caution("InferenceWarning", text) for text in _not_reached(fit, names)),
        *_extrapolated(fit),
        *(Caution("DataWarning", text) for text in _undeclared(fit, names.response)),
    ]
