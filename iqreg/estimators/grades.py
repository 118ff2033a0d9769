"""What each confirmed cause rests on, and the sizes to report.

A cause is *tested* if the environments rule out the set without it. One that is not could be the
proxy of a hidden cause that is the same everywhere. That test, and the sizes, leave out the terms
that may be effects of y, since those stand in for any cause.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from iqreg._shapes import Bend, Shapes
from iqreg._typing import Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves.projection import systematic_sample
from iqreg.estimators.basis_expansion import expand_basis
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.roles import CAUSE, Role, Size
from iqreg.selection.score_tests import clear_needs
from iqreg.selection.selector import Selector

_KNOTS = (0.01, 0.25, 0.5, 0.75, 0.99)
_MOST_ROWS = 3000


def _curve_gains(x: Floats, knots: Floats, targets: Floats) -> Floats:
    """For each standardised target, n times the share that a natural spline adds to a line."""
    u, knots = ((values - knots[0]) / np.ptp(knots) for values in (x, knots))
    cubes = np.maximum(u - knots[:, None], 0)
    cubes *= cubes * cubes
    slopes = (cubes[:-1] - cubes[-1]) / (1 - knots[:-1, None])
    z = np.vstack([np.ones(len(u)), u, slopes[:-1] - slopes[-1]])
    return np.asarray(np.sum((inverse_roots((z @ z.T)[None])[0] @ (z @ targets))[2:] ** 2, axis=0))


def _likeliest_curves(some: Sample, layout: Terms, causes: list[int], lines: TermSet) -> Shapes:
    """For each cause, a spline in the column that gains most over a line in predicting it.

    A cause that no spline predicts clearly better needs none.
    """
    targets, curves, gains = some.x[[layout.columns[t][0] for t in causes]].T, [], []
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-300)
    for term in sorted(lines):
        x = some.x[j := layout.columns[term][0]]
        if len(knots := np.unique(some.quantiles(x, list(_KNOTS)))) > 2:
            curves.append((term, j, knots, x))
            gains.append(_curve_gains(x, knots, targets))
    clear = np.max(gains, axis=0, initial=0) > chdtri(len(_KNOTS) - 2, LEVEL)
    best = np.unique(np.argmax(gains, axis=0)[clear]) if curves else ()
    bends = tuple(Bend.of(*curves[i], some.mass) for i in best)
    return Shapes(len(layout.columns), len(some.x), bends)


def _without_proxies(
    causes: list[int], submodels: Submodels, terms: TermSet, lines: TermSet
) -> list[int]:
    """The causes that keep a clear effect beside the curves that they might stand for.

    If the true cause bends, any proxy of its curve is needed for invariance. The curves are not
    chosen by their effect on y, since the proxy hides that.
    """
    if not causes:
        return causes
    sample, layout = submodels.sample, submodels.terms
    some = systematic_sample(sample, _MOST_ROWS)
    if not (shapes := _likeliest_curves(some, layout, causes, lines)):
        return causes
    curved = layout.with_all(terms, (bend.term for bend in shapes.bends))

    def clear(rows: Sample, level: float) -> list[int]:
        tests = (
            Submodels(*expand_basis(rows, layout, shapes), submodels.tau).fit(curved).wald_tests()
        )
        return [t for t in causes if tests.pvalue(t) < level]

    settled = some is not sample and clear(some, LEVEL**2) == causes
    return causes if settled else clear(sample, LEVEL)


def graded(
    rows: Sequence[Role],
    screen: Screen,
    selector: Selector,
    cov_type: str,
    lines: TermSet,
) -> tuple[Role, ...]:
    """The roles with grades and sizes. ``lines`` are the numeric terms that have no curve.

    Only the ``selector`` is in the numbering of the screened terms.
    """
    place = {t: i for i, t in enumerate(screen.terms)}
    rest = screen.narrow_terms(frozenset(r.term for r in rows if not np.isnan(r.without)))
    causes = [place[r.term] for r in rows if r.role == CAUSE]
    sure = clear_needs(selector, rest, causes)
    tested = [t for t in causes if (sure[t] if t in sure else selector.rule.needs(rest, t))]
    tested = _without_proxies(tested, selector.submodels, rest, screen.narrow_terms(lines))
    fit, out = selector.submodels.fit(rest), []
    values, covariance = fit.coefficients(), fit.covariance(cov_type)
    errors = np.linalg.norm(covariance.root, axis=1)
    for row in rows:
        own = place.get(row.term, -1)
        sizes = tuple(
            Size(int(screen.columns[j]), float(values[j]), float(errors[j]), covariance.df)
            for j in fit.columns_of.get(own, ())
        )
        out.append(replace(row, tested=own in tested, sizes=sizes))
    return tuple(out)
