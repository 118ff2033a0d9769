"""Rank checks that name the constant or collinear columns of a design."""

from collections.abc import Sequence

import numpy as np

from iqreg._columns import COLLINEAR, independent_columns, is_saturated, r_factor
from iqreg._typing import Floats, Ints
from iqreg._validation import listing
from iqreg.design.encoding import Encoding

_FEWEST_TO_SCREEN = 30


def _check_spline_rank(x: Floats, encoding: Encoding, j: int, partners: Sequence[str]) -> None:
    """Raise if a spline makes column j redundant, as its columns cannot be dropped singly."""
    involved = {j, *map(encoding.names.index, partners)}
    terms = [term for term in encoding.terms if involved.intersection(term.columns)]
    for term in terms:
        factors = [encoding.factors[code] for code in term.factors]
        if not any("knots" in state for factor in factors for state in factor.states):
            continue
        basis = x[list(term.columns)]
        # bs, cr and cc span the constant unless told not to, and then they sum to 1.
        spans_constant = len(factors) == 1 and np.allclose(basis.sum(axis=0), 1)
        deficient = not independent_columns(r_factor(basis, None)[0]).all()
        if deficient or (len(terms) == 1 and not spans_constant):
            cause = "its variable has too few distinct values between the knots"
            remedy = "Lower df, or pass knots= at values that separate the rows."
            if len(factors) > 1:
                remedy += " In an interaction, cr, cc and te also need constraints='center'."
        elif spans_constant:
            cause = "its columns add up to 1, as the intercept does"
            remedy = (
                "Add constraints='center' to cr, cc or te, or leave include_intercept out of bs."
            )
        else:
            cause = f"it already spans {listing(t.name for t in terms if t is not term)}"
            remedy = "Keep only the spline: it includes the straight line."
        raise ValueError(f"The spline {term.name} cannot be fitted, since {cause}. {remedy}")


def check_rank(x: Floats, encoding: Encoding, starts: Ints | None) -> None:
    """Raise unless the columns are independent, also of each environment's intercept if given."""
    (p, n), names, intercept = x.shape, encoding.names, encoding.intercept
    n_extra = 0 if starts is None else len(starts) - 2  # intercepts beyond the first
    if (saturated := is_saturated(n - n_extra, p)) and n - n_extra < _FEWEST_TO_SCREEN:
        raise ValueError(
            f"There are {n} usable rows for {p + n_extra} coefficients. A fit needs more rows than "
            f"coefficients, or at least {_FEWEST_TO_SCREEN} to screen the terms: drop terms or "
            "add rows."
        )
    others = [j for j in range(p) if j != intercept]
    low, high = x.min(axis=1), x.max(axis=1)
    size = np.maximum(np.abs(low), np.abs(high))
    flat = high - low <= 4e-16 * size if intercept >= 0 else size == 0
    for j in (j for j in others if flat[j]):
        _check_spline_rank(x, encoding, j, [])
    if constant := [names[j] for j in others if flat[j]]:
        raise ValueError(
            f"These columns are constant in the rows used: {listing(constant)}. Leave them out. "
            "In an interaction of factors, a constant column is a combination with no rows."
        )
    if saturated:  # screening passes over collinear columns
        return
    blocks = np.array([0, n]) if starts is None and intercept >= 0 else starts
    r = r_factor(x, blocks, intercept)[0][:, others]
    if (independent := independent_columns(r)).all():
        return
    j = others[i := int(independent.argmin())]
    if np.linalg.norm(r[:, i]) <= COLLINEAR and starts is not None:
        raise ValueError(
            f"Column {names[j]!r} is constant within every environment, so its effect cannot "
            "be told from their intercepts. Leave it out, or set env_intercepts=False."
        )
    weights = np.abs(np.linalg.lstsq(r[:, :i], r[:, i], None)[0])
    partners = [names[others[c]] for c in np.flatnonzero(weights > 1e-4 * weights.max(initial=0))]
    _check_spline_rank(x, encoding, j, partners)
    constants = " and the intercept" + "s" * (starts is not None) if intercept >= 0 else ""
    raise ValueError(
        f"Column {names[j]!r} is collinear with {listing(partners)}{constants}, so their "
        "effects cannot be told apart. Leave one of them out; for powers of a large number, "
        "center it first."
    )
