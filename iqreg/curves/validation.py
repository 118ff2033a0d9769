"""Backward elimination of knots and products by leave-environments-out cross-validation.

A spline can overfit dependent rows within an environment, or extrapolate badly to a new one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._shapes import Bend, Product, Shapes, natural_spline
from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.core.units import assign_folds
from iqreg.curves.candidates import EDGE, hierarchical_basis
from iqreg.curves.projection import systematic_sample

_MIN_ENVIRONMENTS = 4  # of fewer, each is often unlike the others by design
_N_FOLDS, _MAX_ROWS = 6, 4000
_MIN_IMPROVEMENT = 0.003  # the share of the held-out loss that a simpler model must save


def _nested_knots(knots: Floats) -> list[Floats]:
    """The sequences from repeatedly deleting every other knot, coarsest first."""
    if len(knots) < 3:
        return []
    return [*_nested_knots(np.unique([*knots[::2], knots[-1]])), knots]


class _CrossValidation:
    """Least squares without each fold of environments, with residuals winsorised at 3 scales."""

    def __init__(self, sample: Sample, linear: Ints, shapes: Sequence[Bend | Product]) -> None:
        self._sample, self._n_linear = sample, len(linear)
        fold = sample.per_row(assign_folds(sample.env_sums(sample.mass * sample.y), _N_FOLDS))
        parts = [sample.x[linear], *(self._basis(shape, slice(None), None) for shape in shapes)]
        z = np.vstack([*parts, sample.y])
        centre = z @ sample.mass
        z -= centre[:, None]
        within = z - sample.per_row(sample.env_means(z).T).T * sample.env_intercepts
        x, y = within[:-1], within[-1]
        root = inverse_roots((x * sample.mass @ x.T)[None])[0]
        r = y - root.T @ root @ (x @ (sample.mass * y)) @ x
        limit = 3 * sample.robust_sd(r)
        within[-1] -= r - np.clip(r, -limit, limit)
        self._folds = []
        for label in np.unique(fold):
            rows = np.flatnonzero(fold == label)
            w = np.where(fold == label, 0, sample.mass)
            mean, within_mean = z @ w / w.sum(), within @ w / w.sum()
            gram = within * w @ within.T - w.sum() * np.outer(within_mean, within_mean)
            parts = [sample.x[linear][:, rows], *(self._basis(s, rows, w > 0) for s in shapes)]
            held_out = np.vstack([*parts, sample.y[rows]]) - (centre + mean)[:, None]
            self._folds.append((gram, held_out, rows))

    def _basis(self, shape: Bend | Product, rows: Ints | slice, train: Bools | None) -> Floats:
        """A spline is extrapolated linearly beyond the boundary quantiles of the training rows."""
        if isinstance(shape, Product):
            return shape.values(self._sample.x[:, rows])
        x, heights = self._sample.x[shape.column], hierarchical_basis(_nested_knots(shape.knots))
        if train is None:
            return natural_spline(shape.knots, heights, x[rows])
        inside = np.clip(x[rows], *np.quantile(x[train], [EDGE, 1 - EDGE]))
        values = natural_spline(shape.knots, heights, inside)
        values += natural_spline(shape.knots, heights, inside, 1) * (x[rows] - inside)
        return values

    def loss(self, columns: Ints) -> float:
        """The held-out mean absolute error of the linear terms and these basis columns."""
        active = np.r_[np.arange(self._n_linear), self._n_linear + columns]
        roots = inverse_roots(np.array([gram[active[:, None], active] for gram, *_ in self._folds]))
        total = 0.0
        for root, (gram, held_out, rows) in zip(roots, self._folds, strict=True):
            beta = np.zeros(len(gram))
            beta[active], beta[-1] = -root.T @ (root @ gram[active, -1]), 1.0
            total += float(self._sample.mass[rows] @ np.abs(beta @ held_out))
        return total


def prune_shapes(sample: Sample, terms: Terms, included: TermSet, shapes: Shapes) -> Shapes:
    """Simplify the shapes of the ``included`` terms while the held-out loss falls."""
    tested: list[Bend | Product] = [bend for bend in shapes.bends if bend.term in included]
    tested += [product for product in shapes.products if included.issuperset(product.terms)]
    if sample.n_env < _MIN_ENVIRONMENTS or not tested:
        return shapes
    linear = terms.support(included)[terms.intercept >= 0 :]
    validation = _CrossValidation(systematic_sample(sample, _MAX_ROWS), linear, tested)
    nested = [_nested_knots(shape.knots) if isinstance(shape, Bend) else [] for shape in tested]
    narrower = [[0, *(len(knots) - 2 for knots in sequences[:-1])] for sequences in nested]
    widths = np.array([shape.width for shape in tested])
    position = np.concatenate([np.arange(width) for width in widths])
    shape_of = np.repeat(np.arange(len(tested)), widths)

    def loss(widths: Ints) -> float:
        return validation.loss(np.flatnonzero(position < widths[shape_of]))

    while widths.any():
        simpler = [
            np.where(np.arange(len(tested)) == i, width, widths)
            for i, options in enumerate(narrower)
            for width in options
            if width < widths[i]
        ]
        # Collinear shapes replace one another, so also try capping all widths at once.
        allowed = [[*options, width] for options, width in zip(narrower, widths, strict=True)]
        for cap in (0, 1, 3, 7):
            capped = [max(w for w in each if w <= min(cap, each[-1])) for each in allowed]
            simpler.append(np.array(capped))
        losses = [loss(each) for each in simpler]
        if min(losses) >= (1 - _MIN_IMPROVEMENT) * loss(widths):
            break
        widths = simpler[int(np.argmin(losses))]
    kept = dict(zip(tested, widths.tolist(), strict=True))
    bends = []
    for bend in shapes.bends:
        if (width := kept.get(bend, bend.width)) == bend.width:
            bends.append(bend)
        elif width:
            knots = next(knots for knots in _nested_knots(bend.knots) if len(knots) == width + 2)
            bends.append(Bend.of(bend.term, bend.column, knots, sample.x[bend.column], sample.mass))
    products = tuple(product for product in shapes.products if kept.get(product, 1))
    return replace(shapes, bends=tuple(bends), products=products)
