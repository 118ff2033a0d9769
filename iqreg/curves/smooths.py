"""The knots of the curves that a formula asks for with s(), for all rows or for each group.

Two families compete on a penalised chi-squared statistic: knots at evenly spaced quantiles, and
the path of backward deletion from many knots that crowd towards the ends (Stone and others, 1997).
The first is steadier. The second can follow a sharp bend, such as growth after birth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from iqreg._shapes import Bend, Shapes, Smooth, natural_spline
from iqreg._typing import Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves.candidates import EDGE, quantile_bins
from iqreg.curves.projection import systematic_sample
from iqreg.curves.validation import prune_shapes
from iqreg.curves.working_model import WorkingModel, residuals_on

_MAX_ROWS = 100_000
_ROWS_PER_KNOT = 10
_LEAST_COST = 4.0  # of any bend, which makes the first column a test at about 5%
_FREE = 5.0  # the cost of a column whose knot's place is chosen too
_NEGLIGIBLE = 0.25  # a bend's root mean square, in residual standard deviations
_LEVEL = 0.001
_CLEAR = float(ndtri(1 - _LEVEL))


def _candidate_knots(
    sample: Sample, x: Floats, taus: Sequence[float]
) -> tuple[list[Floats], Floats]:
    """The nested even sequences, and all candidates.

    Knots crowd towards an end only while a row between them lies beyond the outermost quantile.
    """
    n, tails = sample.effective_size, [min(tau, 1 - tau) for tau in taus]
    depth = int(np.clip(np.log2(2 * n * max(tails) / _ROWS_PER_KNOT), 1, 5))
    least = max(_ROWS_PER_KNOT, 1 / min(tails)) / n
    even = np.linspace(EDGE, 1 - EDGE, 2**depth + 1)
    gaps = {0.0: EDGE, EDGE / 2: EDGE / 2, EDGE / 4: EDGE / 4, even[:2].mean(): 2.0 ** -(depth + 2)}
    ends = np.array([level for level, gap in gaps.items() if gap >= least])
    knots = weighted_quantile(x, sample.mass, np.r_[even, ends, 1 - ends], "inverted_cdf")
    nested = [np.unique(knots[: len(even) : 2**step]) for step in reversed(range(depth))]
    if len(values := np.unique(x)) <= len(even):  # a rare value may be no quantile
        knots = values
    return [each for each in nested if len(each) > 2], np.unique(knots)


class _KnotSearch:
    def __init__(self, model: WorkingModel, x: Floats) -> None:
        self.model, self.x = model, x
        self._splines = model.residuals(model.splines)
        self._gram, self._sums = self._splines @ self._splines.T, self._splines @ model.responses.T
        # Huber's statistic has the most power, and the quantiles' see the tails.
        self._weights = np.r_[1.0, np.full(n := len(model.responses) - 1, 1 / n)] / 2

    def _fit(self, basis: Floats) -> tuple[Floats, Floats]:
        """A root of the coefficients' covariance, and the whitened effects on each response."""
        root = inverse_roots((basis @ self._gram @ basis.T)[None])[0]
        return root, root @ basis @ self._sums

    def statistic(self, knots: Floats) -> float:
        """Against the line; -inf if the other terms leave a column no room."""
        basis = self.model.basis(knots)
        root, effects = self._fit(basis)
        sizes = np.sum((basis @ self.model.splines[:, :: len(self.x) // 2000 + 1]) ** 2, axis=1)
        if not np.all((root.diagonal() > 0) & (root.diagonal() ** 2 * sizes < 1e7)):
            return -np.inf
        return float(np.sum(effects**2, axis=0) @ self._weights)

    def deletions(self) -> Iterator[Floats]:
        """Each time without the knot where the third derivative's jump is least significant."""
        from scipy.interpolate import CubicSpline

        knots = self.model.knots
        while len(knots) > 3:
            yield knots
            cubic = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural").c[0]
            root, effects = self._fit(self.model.basis(knots))
            jumps = np.diff(cubic, axis=0, prepend=0, append=0) @ root.T
            walds = (jumps @ effects) ** 2 @ self._weights / (np.sum(jumps**2, axis=1) + 1e-300)
            knots = np.delete(knots, np.argmin(walds))
        yield knots

    def is_negligible(self, knots: Floats) -> bool:
        """Whether the upper confidence limit of this one bend's size is small."""
        model = self.model
        column = model.basis(knots) @ model.splines
        line = np.array([model.root_w, model.root_w * (self.x - self.x.mean())])
        alone = natural_spline(knots, np.eye(len(knots))[:, 1:-1], self.x) * model.root_w
        alone = residuals_on(line, alone)
        share = np.sum(model.residuals(column) ** 2) / np.sum(alone**2)
        rows = share * model.sample.effective_size
        return bool(np.sqrt(self.statistic(knots)) + 2 < _NEGLIGIBLE * np.sqrt(rows))

    def is_absent_within_sites(self, knots: Floats) -> bool:
        """Whether the sites are clearly straight, and only their different lines form the curve."""
        basis = self.model.basis(knots)
        root, effects = self._fit(basis)
        strongest = int(np.sum(effects**2, axis=0).argmax())
        curve = effects[:, strongest] @ root @ basis @ self.model.splines
        both = np.array([curve, self.model.responses[strongest]])
        curve, response = self.model.less_site_lines(self.x, both)
        expected = np.linalg.norm(curve)
        seen = curve @ response / (expected + 1e-300)
        return bool(seen < min(_CLEAR, expected - _CLEAR))

    def is_overdispersed(self) -> bool:
        """Whether environments differ within bins of x, beyond their own lines and noise.

        They do if rows at one x are dependent, or each has bends of its own. A common bend does not
        count, and sites that share no bin cannot.
        """
        model, sample = self.model, self.model.sample
        r = model.residuals(model.responses[:1], model.spread_out(3))
        r, bins = model.less_site_lines(self.x, r)[0], quantile_bins(self.x, 4)
        squares, df = 0.0, 2.0 - 2 * sample.n_env
        for sign, codes in ((1, bins * sample.n_env + sample.env), (-1, bins)):
            sums, sizes = (np.bincount(codes, model.root_w * v) for v in (r, model.root_w))
            squares += sign * np.sum(sums[sizes > 0] ** 2 / sizes[sizes > 0])
            df += sign * float(np.count_nonzero(sizes))
        return bool(df > 0 and chdtrc(df, squares) < _LEVEL)


def _validated(sample: Sample, x: Floats, others: Floats, knots: Floats) -> Floats:
    """Those that `prune_shapes` leaves, by the loss in held-out environments."""
    columns = np.vstack([np.ones(len(x)), x, others])
    terms = Terms((tuple(range(1, len(columns))),), (frozenset(),), frozenset(), 0)
    shapes = Shapes(1, len(columns), (Bend.of(0, 1, knots, x, sample.mass),))
    kept = prune_shapes(replace(sample, x=columns, intercept=0), terms, terms.everything, shapes)
    return kept.bends[0].knots if kept.bends else knots[[0, -1]]


def _column_cost(taus: Sequence[float]) -> float:
    """Akaike's penalty at the least efficient quantile, on the scale of `_KnotSearch.statistic`.

    A column pays if its squared bias exceeds its variance there. Half of the statistic is Huber's,
    which sees a bias that is too small for that. Efficiencies are those under normal noise.
    """
    efficiency = min(np.exp(-(ndtri(tau) ** 2)) / (2 * np.pi * tau * (1 - tau)) for tau in taus)
    return float(min(1 + (1 + efficiency) / (2 * efficiency), _FREE - 1))


def _choose_knots(sample: Sample, x: Floats, others: Floats, taus: Sequence[float]) -> Floats:
    """Two knots mean a line, which takes evidence that no bend of any size is there."""
    even, candidates = _candidate_knots(sample, x, taus)
    if len(line := candidates[[0, -1]]) >= len(candidates) or len(x) < len(others) + 10:
        return line
    search = _KnotSearch(WorkingModel.of(sample, x, others, candidates, taus), x)
    costs = [(knots, max(_column_cost(taus) * (len(knots) - 2), _LEAST_COST)) for knots in even]
    costs += [(knots, _FREE * (len(knots) - 1)) for knots in search.deletions()]
    values = [search.statistic(knots) - cost for knots, cost in costs]
    if not (usable := [knots for (knots, _), v in zip(costs, values, strict=True) if v > -np.inf]):
        return line
    if max(values) <= 0:
        return line if search.is_negligible(least := min(usable, key=len)) else least
    chosen = costs[int(np.argmax(values))][0]
    if sample.n_env == 1:
        return chosen
    if search.is_absent_within_sites(chosen):
        return line
    return _validated(sample, x, others, chosen) if search.is_overdispersed() else chosen


def _bend(smooth: Smooth, knots: Floats, sample: Sample) -> Bend | None:
    rows = smooth.rows(sample.x)
    if len(knots) < 3:
        return None
    x, mass = sample.x[smooth.column, rows], sample.mass[rows]
    return replace(
        Bend.of(smooth.term, smooth.column, knots, x, mass / mass.sum()), group=smooth.group
    )


def with_smooths(
    sample: Sample, terms: Terms, included: TermSet, shapes: Shapes, taus: Sequence[float]
) -> Shapes:
    """The ``shapes``, with the bends of the formula's smooth terms chosen beside the ``included``.

    With several such terms, each is chosen twice: beside three columns for each of the later ones,
    and then beside the others' choices.
    """
    if not terms.smooths:
        return shapes
    own, some = {smooth.term for smooth in terms.smooths}, systematic_sample(sample, _MAX_ROWS)
    shapes = replace(shapes, bends=tuple(bend for bend in shapes.bends if bend.term not in own))
    fixed = [bend.values(some.x) for bend in shapes.bends if bend.term in included]
    fixed += [p.values(some.x) for p in shapes.products if included.issuperset(p.terms)]
    bends: dict[int, Bend | None] = {}
    for smooth in terms.smooths if len(own) > 1 else ():
        if len(x := some.x[smooth.column, smooth.rows(some.x)]):
            knots = np.unique(np.quantile(x, np.linspace(EDGE, 1 - EDGE, 5)))
            bends[smooth.column] = _bend(smooth, knots, some)
    for smooth in terms.smooths * min(len(own), 2):
        if not len(rows := np.flatnonzero(smooth.rows(some.x))):
            continue
        linear = np.setdiff1d(terms.support(terms.including(included, smooth.term)), smooth.column)
        curved = (b for b in bends.values() if b and b.term in included - {smooth.term})
        others = np.vstack([some.x[linear], *fixed, *(b.values(some.x) for b in curved)])[:, rows]
        others = others[np.ptp(others, axis=1) > 0]
        part = some.take(rows) if smooth.group else some
        if smooth.group:  # the rows keep their weights
            totals = np.bincount(some.env[rows], some.mass[rows])
            part = replace(part, env_weights=totals[totals > 0] / totals.sum())
        knots = _choose_knots(part, part.x[smooth.column], others, taus)
        bends[smooth.column] = _bend(smooth, knots, sample)
    found = [*shapes.bends, *filter(None, bends.values())]
    return replace(shapes, bends=tuple(sorted(found, key=lambda bend: (bend.term, bend.column))))
