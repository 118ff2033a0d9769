"""How factors become design columns, kept as plain data for reuse on new rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from iqreg._shapes import Shapes
from iqreg._typing import Floats, Ints
from iqreg._validation import listing, suggestion
from iqreg.design.dates import instant
from iqreg.design.factors import Factor, Source, Value
from iqreg.design.formula import quote, term_key
from iqreg.design.limits import check_design_size
from iqreg.design.text_checks import check_category, check_labels, require_numbers
from iqreg.exceptions import DataWarning, warn

# The columns of a block are all products of one column per factor. A categorical factor
# comes with its contrast matrix.
Block = list[tuple[str, Floats | None]]
# Per factor: its level codes, or its numbers.
Coded = Mapping[str, Any]


@dataclass(frozen=True)
class Term:
    name: str
    factors: tuple[str, ...]
    columns: tuple[int, ...]
    blocks: list[Block]


@dataclass(frozen=True, eq=False)
class Encoding:
    """The design's columns. ``terms`` is in formula order and leaves out the intercept."""

    names: list[str]
    terms: list[Term]
    factors: dict[str, Factor]
    intercept: int  # its column, or -1
    constant: float = 1.0
    shapes: Shapes | None = None  # once they are chosen; their terms and columns come last

    @property
    def own_terms(self) -> list[Term]:
        """The formula's terms, without any interaction that the fit added."""
        return self.terms[: self.shapes.n_terms] if self.shapes else self.terms

    def grouping(self, t: int) -> int | None:
        """If term t is s(x, by=g), the term of g."""
        codes = self.terms[t].factors
        if len(codes) != 2 or not self.factors[codes[0]].by:
            return None
        return next(i for i, term in enumerate(self.terms) if term.factors == codes[1:])

    def with_members(self, terms: Iterable[int]) -> list[int]:
        """These terms, with the main effects of any added interaction, and any `grouping`."""
        given, n = set(terms), len(self.own_terms)
        given |= {main for t in given if (main := self.grouping(t)) is not None}
        products = self.shapes.products if self.shapes else ()
        return sorted(given.union(*(products[t - n].terms for t in given if t >= n)))

    def find(self, names: Any, argument: str) -> frozenset[int]:
        """The positions of the named terms. The intercept may be named, to no effect."""
        if isinstance(names, str) or not isinstance(names, Iterable):
            names = [] if names is None else [names]
        exact = {term.name: t for t, term in enumerate(self.terms)}
        by_group = (t for t in exact.values() if self.grouping(t) is not None)
        aliases = {self.factors[self.terms[t].factors[0]].first_argument: t for t in by_group}
        positions = set()
        for name in names:
            if self.intercept >= 0 and name == self.names[self.intercept]:
                continue
            spellings = [str(name), quote(name), f"C({name})", f"s({name})"]
            t = next((exact[text] for text in spellings if text in exact), aliases.get(name))
            if t is None:
                keys = {term_key(known): t for known, t in exact.items()}
                t = next((keys[key] for s in spellings if (key := term_key(s)) in keys), None)
            if t is None:
                raise ValueError(
                    f"{argument} names {name!r}, which is not a term of the model."
                    f"{suggestion(name, exact)} The terms are {listing(exact, 12)}."
                )
            positions.add(t)
        return frozenset(positions)

    def matrix(self, coded: Coded, rows: Ints, terms: Sequence[int]) -> Floats:
        """The (columns, rows) design; the columns of other terms are 0."""
        x = np.zeros((len(self.names), len(rows)))
        if self.intercept >= 0:
            x[self.intercept] = self.constant
        for term in (self.terms[t] for t in terms):
            targets = iter(term.columns)
            for block in term.blocks:
                if len(block) == 1 and block[0][1] is None and coded[block[0][0]].ndim == 1:
                    coded[block[0][0]].take(rows, out=x[next(targets)], mode="clip")  # no copy
                    continue
                parts = [(coded[code][rows], contrast) for code, contrast in block]
                widths = [self.factors[c].width if m is None else m.shape[1] for c, m in block]
                for indices in product(*map(range, reversed(widths))):  # patsy's order
                    out = x[next(targets)]
                    out[:] = 1.0
                    for (values, contrast), i in zip(parts, reversed(indices), strict=True):
                        if contrast is not None:
                            out *= contrast[values, i]
                        else:
                            out *= values if values.ndim == 1 else values[:, i]
        if self.shapes:
            self.shapes.fill(x, terms)
        return x

    def encode(self, source: Source, terms: Sequence[int]) -> Floats:
        """The design for new rows, reading only what ``terms`` need; NaN in incomplete rows."""
        n = len(source.frame)
        complete, values = np.ones(n, bool), {}
        for code in dict.fromkeys(code for t in terms for code in self.terms[t].factors):
            factor = self.factors[code]
            values[code] = source.evaluate(factor, np.ones(n, bool), learn=False)
            complete &= ~values[code].missing
            if not factor.row_wise:
                warn(
                    f"{code} depends on the other rows of the table, so it is computed afresh "
                    "from the new rows. To reuse the training values, fit with center() or "
                    "standardize(), or add the column to the table beforehand.",
                    DataWarning,
                )
        x = np.full((len(self.names), n), np.nan)
        if complete.any():
            rows = np.flatnonzero(complete)
            coded = {code: code_values(self.factors[code], v, rows) for code, v in values.items()}
            x[:, rows] = self.matrix(coded, rows, terms)
        return x


def sorted_labels(values: pd.Series) -> list[Any]:
    """The labels that occur, in a categorical's own order or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = pd.Series(values.unique()).tolist()
    labels = [
        label.item() if isinstance(label, np.bool_ | np.number) else label for label in distinct
    ]
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def codes_of(values: pd.Series, labels: Sequence[Any]) -> Ints:
    """Each value's position among the labels; -1 if it is missing or not among them."""
    codes, distinct = pd.factorize(values)
    position = {label: i for i, label in enumerate(labels)}
    positions = [position.get(label, -1) for label in distinct]
    if -1 in positions:  # a date may come in another type or spelling
        times = [instant(label) for label in labels]
        position = {time: i for i, time in enumerate(times) if time is not None}
        if len(position) == len(labels):
            positions = [
                i if i >= 0 else position.get(instant(label), -1)
                for i, label in zip(positions, distinct, strict=True)
            ]
    return np.array([*positions, -1])[codes]


def learn_levels(factor: Factor, value: Value, rows: Ints, integer: bool) -> None:
    """Record a factor's levels, or its width. ``integer`` says that its source held integers."""
    if not value.categorical:
        factor.width = 1 if value.data.ndim == 1 else value.data.shape[1]
        return
    used = value.data.iloc[rows]
    levels = sorted_labels(used)
    if value.declared is None:
        check_category(factor.code, used, len(levels))
    elif value.declared.levels is not None:
        levels = [level for level in value.declared.levels if level in set(levels)]
    if integer and all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]  # only missing values had made them floats
    check_labels(factor.code, levels)
    if len(levels) < 2:
        raise ValueError(
            f"{factor.code} is constant: its only level in the rows used is {listing(levels)}. "
            "Leave it out of the formula."
        )
    factor.levels = levels


def code_values(factor: Factor, value: Value, rows: Ints) -> Any:
    """A factor's level codes or numbers, checked on the ``rows`` that will be used."""
    if factor.levels is not None:
        codes = codes_of(value.data, factor.levels)
        if len(unseen := rows[codes[rows] < 0]):
            labels = sorted_labels(value.data.iloc[unseen])
            raise ValueError(
                f"{factor.code} has the level {listing(labels)}, which the model does not know."
                f"{suggestion(labels[0], factor.levels)} Its levels are {listing(factor.levels)}; "
                "recode those rows or leave them out."
            )
        return codes
    return numbers(value, rows, "The predictor", factor.code)


def numbers(value: Value, rows: Ints, role: str, name: str) -> Floats:
    if isinstance(value.data, pd.Series):
        require_numbers(role, name, value.data)
    array = np.asarray(value.data, np.float64)
    if np.isinf(array).any() and (n := int(np.isinf(array[rows]).sum())):
        raise ValueError(
            f"{role} {name!r} is infinite in {n} rows, as a logarithm of 0 or a division by 0 "
            "would make it. Recode those rows, or set them to NaN to leave them out."
        )
    return array


def build_encoding(
    terms: Sequence[tuple[str, ...]],
    factors: dict[str, Factor],
    values: Mapping[str, Value],
    n_rows: int,
) -> Encoding:
    """Let patsy choose the contrasts, order and names, from placeholders for the data."""
    sizes = {code: len(f.levels) - 1 if f.levels else f.width for code, f in factors.items()}
    widths = {":".join(term): prod(sizes[code] for code in term) for term in terms}
    check_design_size(n_rows, widths)
    placeholders = {}
    for code, factor in factors.items():
        declared = values[code].declared
        if factor.levels is None:
            placeholders[code] = np.zeros((1, factor.width))
        else:
            contrast = declared.contrast if declared else None
            placeholders[code] = patsy.builtins.C(np.zeros(1), contrast, factor.levels)
    lookups = {code: patsy.LookupFactor(code) for code in factors}
    described = [patsy.Term([lookups[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([described], lambda: iter([placeholders]), 0)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"The formula's contrasts do not fit its levels: {error}") from error
    encoded, intercept = [], -1
    for codes, term in zip(terms, described, strict=True):
        columns = tuple(range(len(info.column_names))[info.term_slices[term]])
        if not codes:
            intercept = columns[0]
            continue
        blocks: list[Block] = [
            [
                (f.name(), getattr(part.contrast_matrices.get(f), "matrix", None))
                for f in part.factors
            ]
            for part in info.term_codings[term]
        ]
        encoded.append(Term(":".join(codes), codes, columns, blocks))
    return Encoding(list(info.column_names), encoded, factors, intercept)
