"""What each confirmed cause rests on, and the sizes to report.

A cause is *tested* if the environments rule out the set without it. One that is not could be the
proxy of a hidden cause that is the same everywhere. That test, and the sizes, leave out the terms
that may be effects of y, since those stand in for any cause.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.curves.shape_selection import find_shapes
from iqreg.estimators.basis_expansion import expand_basis
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.roles import CAUSE, NO_SIGNAL, Role, Size
from iqreg.selection.selector import Selector


def _without_proxies(
    causes: list[int], selector: Selector, terms: TermSet, others: TermSet, lines: TermSet
) -> list[int]:
    """The causes that keep a clear effect beside the curves of the ``terms`` and the ``others``.

    Beside a line for a cause that bends, any proxy of the curve is needed for invariance.
    """
    sample, layout, tau = (
        selector.submodels.sample,
        selector.submodels.terms,
        selector.submodels.tau,
    )
    included = layout.with_all(terms, others)
    shapes = find_shapes(sample, replace(layout, may_bend=lines & included), included, [tau])[0]
    if not shapes:
        return causes
    curved = layout.with_all(terms, (bend.term for bend in shapes.bends))
    tests = Submodels(*expand_basis(sample, layout, shapes), tau).fit(curved).wald_tests()
    return [t for t in causes if tests.pvalue(t) < LEVEL]


def graded(
    rows: Sequence[Role],
    screen: Screen,
    selector: Selector,
    cov_type: str,
    selected: TermSet,
    lines: TermSet,
    bent: TermSet,
) -> tuple[Role, ...]:
    """Of the terms that enter as ``lines``, those ``bent`` are known to be none.

    Only the ``selector`` is in the numbering of the screened terms.
    """
    place, terms = {t: i for i, t in enumerate(screen.terms)}, screen.narrow_terms(selected)
    rest = screen.narrow_terms(frozenset(r.term for r in rows if not np.isnan(r.without)))
    tested = [place[r.term] for r in rows if r.role == CAUSE]
    if tested := [t for t in tested if selector.rule.needs(rest, t)]:
        directions, certain = selector.directions(terms), selector.constants.certain
        signal = screen.narrow_terms(lines & {r.term for r in rows if r.role != NO_SIGNAL})
        before = {t for t in signal if not directions[t].after > certain}
        others = (screen.narrow_terms(bent) | before) - terms
        if others or bent & selected:
            tested = _without_proxies(tested, selector, terms, others, screen.narrow_terms(lines))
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
