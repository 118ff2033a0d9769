"""Bends and products: further columns that are functions of a design's own.

Each has mean 0 and mean slope 0 on the rows that it was made from. A term's first coefficient
therefore stays its average slope, whatever shape it takes.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from iqreg._typing import Floats, Ints


def natural_spline(knots: Floats, heights: Floats, x: Floats, derivative: int = 0) -> Floats:
    """(curves, rows): the cubic splines through (knots, curves) heights, straight beyond them."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, heights, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    values = spline(inside, derivative)
    if not derivative:
        beyond = np.flatnonzero(x != inside)
        values[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
    return np.asarray(values.T)


@dataclass(frozen=True, eq=False)
class Bend:
    term: int
    column: int
    knots: Floats
    heights: Floats  # (knots, further columns)

    @classmethod
    def of(cls, term: int, column: int, knots: Floats, x: Floats, mass: Floats) -> "Bend":
        heights = np.eye(len(knots))[:, 1:-1]
        heights = heights - np.outer(knots - mass @ x, natural_spline(knots, heights, x, 1) @ mass)
        return cls(term, column, knots, heights - natural_spline(knots, heights, x) @ mass)

    @property
    def width(self) -> int:
        return int(self.heights.shape[1])

    def values(self, x: Floats) -> Floats:
        return natural_spline(self.knots, self.heights, x[self.column])


@dataclass(frozen=True, eq=False)
class Product:
    """Of two terms' centred columns. A factor stops growing beyond the range of the data."""

    terms: tuple[int, int]
    pairs: Ints  # (further columns, 2)
    limits: Floats  # (3, further columns, 2): each factor's least, mean and greatest value
    means: Floats

    @classmethod
    def of(cls, terms: tuple[int, int], pairs: Ints, x: Floats, mass: Floats) -> "Product":
        own = x[pairs]
        limits = np.array([own.min(axis=2), own @ mass, own.max(axis=2)])
        return cls(terms, pairs, limits, np.prod(own - limits[1, ..., None], axis=1) @ mass)

    @property
    def width(self) -> int:
        return len(self.pairs)

    def values(self, x: Floats) -> Floats:
        low, centre, high = self.limits[..., None]
        products = np.prod(np.clip(x[self.pairs], low, high) - centre, axis=1)
        return np.asarray(products - self.means[:, None])


@dataclass(frozen=True, eq=False)
class Shapes:
    """A bend's columns join its term. A product is a further term, which needs both of its own."""

    n_terms: int  # these two count the design's own
    n_columns: int
    bends: tuple[Bend, ...] = ()
    products: tuple[Product, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.bends or self.products)

    @property
    def key(self) -> frozenset[tuple[object, int]]:
        """What tells two choices of shapes on the same rows apart."""
        bends = [(bend.term, bend.width) for bend in self.bends]
        return frozenset([*bends, *((product.terms, product.width) for product in self.products)])

    def placed(self) -> Iterator[tuple[int, range, Bend | Product]]:
        """Each shape, with the term that owns it and its columns."""
        owners = [bend.term for bend in self.bends]
        owners += range(self.n_terms, self.n_terms + len(self.products))
        start, shapes = self.n_columns, list[Bend | Product]((*self.bends, *self.products))
        for term, shape in zip(owners, shapes, strict=True):
            yield term, range(start, start := start + shape.width), shape

    def fill(self, x: Floats, terms: Collection[int] | None = None) -> None:
        """Compute the further columns of these terms, or of all, from the first ones."""
        for term, columns, shape in self.placed():
            if terms is None or term in terms:
                x[columns.start : columns.stop] = shape.values(x)

    def extended(self, x: Floats) -> Floats:
        out = np.empty((len(x) + sum(shape.width for _, _, shape in self.placed()), x.shape[1]))
        out[: len(x)] = x
        self.fill(out)
        return out
