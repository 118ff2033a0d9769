"""Basis expansions of a design's columns: natural cubic splines and pairwise products.

Each added column has mean 0 and mean derivative 0 on the training rows of its group, so a term's
linear coefficient remains its average slope.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints


def natural_spline(knots: Floats, heights: Floats, x: Floats, derivative: int = 0) -> Floats:
    """The natural cubic splines through (knots, splines) ``heights``, as (splines, rows)."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    values = spline(inside, derivative)
    if not derivative:
        beyond = np.flatnonzero(x != inside)
        values[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
    return np.asarray(values.T)


class Group(NamedTuple):
    """One level of a factor, known by the values of the factor's columns."""

    columns: list[int]
    values: list[float]

    def rows(self, x: Floats) -> Bools:
        return np.asarray(np.isclose(x[self.columns].T, self.values, 1e-9, 1e-12).all(axis=1))


class Smooth(NamedTuple):
    """A curve that the formula asks for: a column of an s() term, and the group that it is for."""

    term: int
    column: int
    group: Group | None = None

    def rows(self, x: Floats) -> Bools:
        return self.group.rows(x) if self.group else np.ones(x.shape[1], bool)


@dataclass(frozen=True, eq=False)
class Bend:
    """The nonlinear part of a natural cubic spline in one column."""

    term: int
    column: int
    knots: Floats
    heights: Floats  # (knots, basis functions): their values at the knots
    group: Group | None = None  # it is 0 in the other rows

    @classmethod
    def of(cls, term: int, column: int, knots: Floats, x: Floats, mass: Floats) -> "Bend":
        heights = np.eye(len(knots))[:, 1:-1]
        heights = heights - np.outer(knots - mass @ x, natural_spline(knots, heights, x, 1) @ mass)
        return cls(term, column, knots, heights - natural_spline(knots, heights, x) @ mass)

    @property
    def width(self) -> int:
        return int(self.heights.shape[1])

    def values(self, x: Floats) -> Floats:
        values = natural_spline(self.knots, self.heights, x[self.column])
        return values * self.group.rows(x) if self.group else values


@dataclass(frozen=True, eq=False)
class Product:
    """The interaction of two terms' centred columns, each clipped to its training range."""

    terms: tuple[int, int]
    pairs: Ints  # (products, 2): column numbers
    limits: Floats  # (3, products, 2): each column's minimum, mean and maximum
    means: Floats

    @classmethod
    def of(cls, terms: tuple[int, int], pairs: Ints, x: Floats, mass: Floats) -> "Product":
        factors = x[pairs]
        limits = np.array([factors.min(axis=2), factors @ mass, factors.max(axis=2)])
        return cls(terms, pairs, limits, np.prod(factors - limits[1, ..., None], axis=1) @ mass)

    @property
    def width(self) -> int:
        return len(self.pairs)

    def values(self, x: Floats) -> Floats:
        low, centre, high = self.limits[..., None]
        products = np.prod(np.clip(x[self.pairs], low, high) - centre, axis=1)
        return np.asarray(products - self.means[:, None])


@dataclass(frozen=True, eq=False)
class Shapes:
    """A spline's columns join its term. A product is a new term, which needs both main effects."""

    n_terms: int  # these two are counted before the expansion
    n_columns: int
    bends: tuple[Bend, ...] = ()
    products: tuple[Product, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.bends or self.products)

    @property
    def key(self) -> frozenset[tuple[object, int]]:
        """Each shape's column or terms, and its width. They identify an expansion."""
        bends = [(bend.column, bend.width) for bend in self.bends]
        return frozenset([*bends, *((product.terms, product.width) for product in self.products)])

    @property
    def bend_columns(self) -> frozenset[int]:
        return frozenset(range(self.n_columns, self.n_columns + sum(b.width for b in self.bends)))

    def placed(self) -> Iterator[tuple[int, range, Bend | Product]]:
        """Each shape, after its term and columns in the expanded design."""
        terms = [bend.term for bend in self.bends]
        terms += range(self.n_terms, self.n_terms + len(self.products))
        start, shapes = self.n_columns, list[Bend | Product]((*self.bends, *self.products))
        for term, shape in zip(terms, shapes, strict=True):
            yield term, range(start, start := start + shape.width), shape

    def fill(self, x: Floats, terms: Collection[int] | None = None) -> None:
        """Compute in place the added columns of these terms, or of all."""
        for term, columns, shape in self.placed():
            if terms is None or term in terms:
                x[columns.start : columns.stop] = shape.values(x)

    def extended(self, x: Floats) -> Floats:
        out = np.empty((len(x) + sum(shape.width for _, _, shape in self.placed()), x.shape[1]))
        out[: len(x)] = x
        self.fill(out)
        return out
