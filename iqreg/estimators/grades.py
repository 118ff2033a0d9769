"""What each confirmed cause rests on, and the sizes to report.

A cause is *tested* if the environments rule out the set without it. One that is not could be the
proxy of a hidden cause that is the same everywhere. That test, and the sizes, leave out the terms
that may be effects of y, since those stand in for any cause.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._shapes import Bend, Shapes
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves.projection import systematic_sample
from iqreg.estimators.basis_expansion import expand_basis
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.roles import CAUSE, Role, Size
from iqreg.selection.selector import Selector

_KNOTS = (0.01, 0.25, 0.5, 0.75, 0.99)
_MOST_ROWS = 3000


def _likeliest_curves(sample: Sample, layout: Terms, causes: list[int], lines: TermSet) -> Shapes:
    """For each cause, a spline in the other column that gains most over a line in predicting it."""
    some, bends, gains = systematic_sample(sample, _MOST_ROWS), [], []
    targets = some.x[[layout.columns[t][0] for t in causes]].T
    for term in sorted(lines):
        x = some.x[j := layout.columns[term][0]]
        if len(knots := np.unique(some.quantiles(x, list(_KNOTS)))) > 2:
            bends.append(Bend.of(term, j, knots, x, some.mass))
            basis = np.linalg.qr(np.vstack([np.ones_like(x), x, bends[-1].values(some.x)]).T)[0]
            gains.append(np.sum((basis[:, 2:].T @ targets) ** 2, axis=0))
    best = np.unique(np.argmax(gains, axis=0)) if bends else ()
    return Shapes(len(layout.columns), len(sample.x), tuple(bends[i] for i in best))


def _without_proxies(
    causes: list[int], submodels: Submodels, terms: TermSet, lines: TermSet
) -> list[int]:
    """The causes that keep a clear effect beside the curves that they might stand for.

    If the true cause bends, any proxy of its curve is needed for invariance. The curves are not
    chosen by their effect on y, since the proxy hides that.
    """
    sample, layout = submodels.sample, submodels.terms
    if not causes or not (shapes := _likeliest_curves(sample, layout, causes, lines)):
        return causes
    curved = layout.with_all(terms, (bend.term for bend in shapes.bends))
    tests = Submodels(*expand_basis(sample, layout, shapes), submodels.tau).fit(curved).wald_tests()
    return [t for t in causes if tests.pvalue(t) < LEVEL]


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
    tested = [t for t in causes if selector.rule.needs(rest, t)]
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
