"""Simplifying the shapes that do not hold in environments which they were not fitted on.

Rows of one environment are often less independent than they look, and a curve can then trace
its towns or its years. Or its last few rows set a slope that the next environment lies far along.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._shapes import Bend, Product, Shapes, natural_spline
from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.core.units import deal
from iqreg.curves.candidates import EDGE, nested_heights
from iqreg.curves.space import some_rows

FEWEST = 4  # environments. Of fewer, each is often unlike the others by design
_FOLDS, _ROWS = 6, 4000
_GAIN = 0.003  # the share of the held-out loss that a simpler shape must save


def _ladder(knots: Floats) -> list[Floats]:
    """Ever coarser knots, from the coarsest up."""
    if len(knots) < 3:
        return []
    return [*_ladder(np.unique([*knots[::2], knots[-1]])), knots]


class _Folds:
    """Least squares without each fold of environments, on any subset of the columns."""

    def __init__(self, sample: Sample, lines: Ints, shapes: Sequence[Bend | Product]) -> None:
        self._sample, self._n_lines = sample, len(lines)
        fold = sample.per_row(deal(sample.env_sums(sample.mass * sample.y), _FOLDS))
        self._held = [np.flatnonzero(fold == label) for label in np.unique(fold)]
        parts = [sample.x[lines], *(self._columns(shape, slice(None)) for shape in shapes)]
        z = np.vstack([*parts, sample.y])
        self._centre = z @ sample.mass
        z -= self._centre[:, None]
        means = sample.env_means(z)
        within = z - sample.per_row(means.T).T * sample.env_intercepts
        root = inverse_roots((within[:-1] * sample.mass @ within[:-1].T)[None])[0]
        r = within[-1] - root.T @ root @ (within[:-1] @ (sample.mass * within[-1])) @ within[:-1]
        outliers = r - np.clip(r, *(3 * sample.spread(r) * np.array([-1, 1])))
        within[-1] -= outliers
        self._folds = []
        for rows in self._held:
            w = np.where(fold == fold[rows[0]], 0, sample.mass)
            mean, own = z @ w / w.sum(), within @ w / w.sum()
            gram = within * w @ within.T - w.sum() * np.outer(own, own)
            new = [sample.x[lines][:, rows], *(self._columns(s, rows, w > 0) for s in shapes)]
            held = np.vstack([*new, sample.y[rows]]) - (self._centre + mean)[:, None]
            self._folds.append((gram, held))

    def _columns(
        self, shape: Bend | Product, rows: Ints | slice, seen: Bools | None = None
    ) -> Floats:
        """A curve goes on as a line beyond the rows that are ``seen``."""
        if isinstance(shape, Product):
            return shape.values(self._sample.x[:, rows])
        x, heights = self._sample.x[shape.column], nested_heights(_ladder(shape.knots))
        inside = (
            x[rows] if seen is None else np.clip(x[rows], *np.quantile(x[seen], [EDGE, 1 - EDGE]))
        )
        values = natural_spline(shape.knots, heights, inside)
        if seen is not None:
            values += natural_spline(shape.knots, heights, inside, 1) * (x[rows] - inside)
        return values

    def loss(self, columns: Ints) -> float:
        """The absolute error of the fit on the lines and these further columns."""
        own, total = np.r_[np.arange(self._n_lines), self._n_lines + columns], 0.0
        roots = inverse_roots(np.array([gram[own[:, None], own] for gram, _ in self._folds]))
        for root, (gram, held), rows in zip(roots, self._folds, self._held, strict=True):
            beta = np.zeros(len(gram))
            beta[own], beta[-1] = -root.T @ (root @ gram[own, -1]), 1.0
            total += float(self._sample.mass[rows] @ np.abs(beta @ held))
        return total


def holding(whole: Sample, terms: Terms, context: TermSet, shapes: Shapes) -> Shapes:
    """Only the shapes of the terms in the ``context`` are judged."""
    tried: list[Bend | Product] = [bend for bend in shapes.bends if bend.term in context]
    tried += [product for product in shapes.products if context.issuperset(product.terms)]
    if whole.n_env < FEWEST or not tried:
        return shapes
    folds = _Folds(some_rows(whole, _ROWS), terms.support(context)[terms.intercept >= 0 :], tried)
    ladders = [_ladder(shape.knots) if isinstance(shape, Bend) else [] for shape in tried]
    options = [[0, *(len(knots) - 2 for knots in ladder[:-1])] for ladder in ladders]
    widths = np.array([shape.width for shape in tried])
    place = np.concatenate([np.arange(width) for width in widths])
    owner = np.repeat(np.arange(len(tried)), widths)

    def loss(widths: Ints) -> float:
        return folds.loss(np.flatnonzero(place < widths[owner]))

    while widths.any():
        simpler = [
            np.where(np.arange(len(tried)) == i, width, widths)
            for i, own in enumerate(options)
            for width in own
            if width < widths[i]
        ]
        # Shapes that stand in for each other go only together.
        simpler += [
            np.array(
                [
                    max(w for w in [*own, now] if w <= min(cap, now))
                    for own, now in zip(options, widths, strict=True)
                ]
            )
            for cap in (0, 1, 3, 7)
        ]
        losses = [loss(each) for each in simpler]
        if min(losses) >= (1 - _GAIN) * loss(widths):
            break
        widths = simpler[int(np.argmin(losses))]
    kept, bends = dict(zip(tried, widths.tolist(), strict=True)), []
    for bend in shapes.bends:
        if (width := kept.get(bend, bend.width)) == bend.width:
            bends.append(bend)
        elif width:
            knots = next(knots for knots in _ladder(bend.knots) if len(knots) == width + 2)
            bends.append(Bend.of(bend.term, bend.column, knots, whole.x[bend.column], whole.mass))
    products = tuple(product for product in shapes.products if kept.get(product, 1))
    return replace(shapes, bends=tuple(bends), products=products)
