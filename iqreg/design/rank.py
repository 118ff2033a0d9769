"""Naming the columns that make a design unusable."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.design.encoding import Encoding

_FEWEST_TO_SCREEN = 30
_TOLERANCE = 1e-11  # the share of a column's variance that the others must leave over


def _scatter(x: Floats, starts: Ints, centred: bool, scale: Floats) -> Floats:
    """Cross-products, about the mean of each range of rows if ``centred``."""
    total = np.zeros((len(x), len(x)))
    for start, end in zip(starts[:-1], starts[1:], strict=True):
        mean = x[:, start:end].mean(axis=1, keepdims=True) if centred else 0.0
        for lo in range(start, end, 8192):
            block = x[:, lo : min(lo + 8192, end)] - mean
            block /= scale[:, None]
            total += block @ block.T
    return total


def check_rank(x: Floats, encoding: Encoding, starts: Ints | None) -> None:
    """Raise unless the columns are independent, also of each environment's level if given."""
    if (stride := x.shape[1] // max(20_000, 20 * len(x))) > 2:
        with suppress(ValueError):  # independence on some rows proves it for all
            some = None if starts is None else np.unique(-(-starts // stride))
            return _check(x[:, ::stride], encoding, some)
    return _check(x, encoding, starts)


def _blame_spline(x: Floats, encoding: Encoding, j: int, partners: Sequence[str]) -> None:
    """Raise if the fault of column j lies in a spline, whose columns cannot be left out singly."""
    involved = {j, *map(encoding.names.index, partners)}
    terms = [term for term in encoding.terms if involved.intersection(term.columns)]
    for term in terms:
        factors = [encoding.factors[code] for code in term.factors]
        if not any("knots" in state for factor in factors for state in factor.states):
            continue
        basis = x[list(term.columns)]
        # bs, cr and cc span the constant unless told not to, and then they sum to 1.
        whole = len(factors) == 1 and np.allclose(basis.sum(axis=0), 1)
        if np.linalg.matrix_rank(basis @ basis.T, hermitian=True) < len(basis) or (
            len(terms) == 1 and not whole
        ):
            cause, remedy = (
                "its variable has too few distinct values between the knots",
                "Lower df, or pass knots= at values that separate the rows.",
            )
            if len(factors) > 1:
                remedy += " In an interaction, cr, cc and te also need constraints='center'."
        elif whole:
            cause = "its columns add up to 1, as the intercept does"
            remedy = (
                "Add constraints='center' to cr, cc or te, or leave include_intercept out of bs."
            )
        else:
            cause = f"it already spans {listing(t.name for t in terms if t is not term)}"
            remedy = "Keep only the spline: it includes the straight line."
        raise ValueError(f"The spline {term.name} cannot be fitted, since {cause}. {remedy}")


def _check(x: Floats, encoding: Encoding, starts: Ints | None) -> None:
    (p, n), names, intercept = x.shape, encoding.names, encoding.intercept
    levels = 0 if starts is None else len(starts) - 2
    if n <= p + levels and n - levels < _FEWEST_TO_SCREEN:
        raise ValueError(
            f"There are {n} usable rows for {p + levels} coefficients. A fit needs more rows than "
            f"coefficients, or at least {_FEWEST_TO_SCREEN} to screen the terms: drop terms or "
            "add rows."
        )
    others = [j for j in range(p) if j != intercept]
    low, high = x.min(axis=1), x.max(axis=1)
    size = np.maximum(np.abs(low), np.abs(high))
    flat = high - low <= 4e-16 * size if intercept >= 0 else size == 0
    for j in (j for j in others if flat[j]):
        _blame_spline(x, encoding, j, [])
    if constant := [names[j] for j in others if flat[j]]:
        raise ValueError(
            f"These columns are constant in the rows used: {listing(constant)}. Leave them out. "
            "In an interaction of factors, a constant column is a combination with no rows."
        )
    if n <= p + levels:  # screening passes over collinear columns
        return
    scale = np.where(high > low, high - low, size)
    scatter = _scatter(x, np.array([0, n]), intercept >= 0, scale)
    unit = np.sqrt(scatter.diagonal()[others])
    if starts is not None:
        scatter = _scatter(x, starts, True, scale)
    rest = scatter[np.ix_(others, others)] / np.outer(unit, unit)
    matrix = rest.copy()
    for i, j in enumerate(others):
        if rest[i, i] > _TOLERANCE:
            rest[i + 1 :, i + 1 :] -= np.outer(rest[i + 1 :, i], rest[i, i + 1 :] / rest[i, i])
            continue
        if matrix[i, i] <= _TOLERANCE:
            raise ValueError(
                f"Column {names[j]!r} is constant within every environment, so its effect cannot "
                "be told from their intercepts. Leave it out, or set env_intercepts=False."
            )
        weights = np.abs(np.linalg.solve(matrix[:i, :i], matrix[:i, i]))
        partners = [names[others[c]] for c in np.flatnonzero(weights > 1e-4 * weights.max())]
        _blame_spline(x, encoding, j, partners)
        constants = " and the intercept" + "s" * (starts is not None) if intercept >= 0 else ""
        raise ValueError(
            f"Column {names[j]!r} is collinear with {listing(partners)}{constants}, so their "
            "effects cannot be told apart. Leave one of them out; for powers of a large number, "
            "center it first."
        )
