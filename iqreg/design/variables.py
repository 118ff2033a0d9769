"""The untransformed variables of a design, and its columns with one of them set to a value."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats, Ints
from iqreg._validation import listing, suggestion
from iqreg.design.design import Design, Stored
from iqreg.design.encoding import Encoding, Term, sorted_labels
from iqreg.design.factors import Source
from iqreg.design.namespace import caller_namespace

_CHECKED_ROWS, _MOST_LABELS = 200, 1000


def _recoverable(encoding: Encoding) -> dict[Hashable, Term]:
    """The variables that can be recovered exactly from a term's columns."""
    terms = {}
    for term in encoding.terms:
        factor = encoding.factors[term.factors[0]]
        if len(term.factors) == len(term.blocks) == 1 and factor.is_its_column:
            contrast = term.blocks[0][0][1]
            if contrast is None or len(np.unique(contrast, axis=0)) == len(contrast):
                terms[factor.columns[0]] = term
    return terms


def stored_variables(source: Source, encoding: Encoding, rows: Ints) -> dict[Hashable, Stored]:
    """The variables that cannot be recovered from the design's columns."""
    names = [name for factor in encoding.factors.values() for name in factor.columns]
    recoverable, stored = _recoverable(encoding), dict[Hashable, Stored]()
    for name in dict.fromkeys(names):
        if name not in recoverable and isinstance(values := source[name], pd.Series):
            if values.dtype in (np.float64, np.int64):
                stored[name] = values.to_numpy()[rows], None
            else:
                codes, labels = pd.factorize(values.iloc[rows])
                if len(labels) <= _MOST_LABELS:  # more are names or times, and have no margin
                    stored[name] = codes.astype(np.int16), list(labels)
    return stored


class Variables:
    """The untransformed variables that some terms read, in the design's row order."""

    def __init__(self, design: Design, terms: Iterable[int]) -> None:
        self._design, self._encoding = design.with_rows(), design.encoding
        self._recoverable, self.terms = _recoverable(design.encoding), sorted(terms)
        self.frame = pd.DataFrame(
            {name: self._values(name) for name in self.names(design.encoding, self.terms)},
            pd.RangeIndex(len(design.y)),
        )
        rows = np.arange(0, len(design.y), len(design.y) // _CHECKED_ROWS + 1)
        for code in (code for t in self.terms for code in self._encoding.terms[t].factors):
            if not self._encoding.factors[code].row_wise:
                raise ValueError(
                    f"{code} depends on the other rows of the table, so one row's value cannot be "
                    "changed. Use center() or standardize(), or add it to the table as a column."
                )
        again = self.encode(self.frame.iloc[rows], self.terms)
        for term in map(self._encoding.terms.__getitem__, self.terms):
            old = design.x[np.array(term.columns)[:, None], rows]
            if not np.allclose(again[list(term.columns)], old, 1e-6, 1e-9 * np.abs(old).max()):
                raise ValueError(
                    f"{term.name} cannot be computed again from the variables that the result "
                    "holds. Add it to the table as a column, and fit again."
                )

    @staticmethod
    def names(encoding: Encoding, terms: Iterable[int]) -> list[Hashable]:
        codes = (code for t in terms for code in encoding.terms[t].factors)
        return list(dict.fromkeys(n for code in codes for n in encoding.factors[code].columns))

    @classmethod
    def find(cls, encoding: Encoding, name: Any, argument: str) -> Hashable:
        """The variable of that name, or the only one that the term of that name reads."""
        if name in (known := cls.names(encoding, range(len(encoding.terms)))):
            return name
        try:
            candidates = cls.names(encoding, encoding.find([name], argument))
        except ValueError:
            candidates = []
        if len(candidates) != 1:
            raise ValueError(
                f"{argument} must name one variable, or a term of one; got {name!r}."
                f"{'' if candidates else suggestion(name, map(str, known))} Choose from "
                f"{listing(candidates or known, 12)}."
            )
        return candidates[0]

    def _values(self, name: Hashable) -> Any:
        if name in (stored := self._design.variables or {}):
            values, labels = stored[name]
            return values if labels is None else pd.Series(labels).reindex(values).array
        if name not in self._recoverable:
            raise ValueError(
                f"This needs the values of {name!r}, which the result does not hold: an earlier "
                "release saved it, or they are neither numbers nor a few labels. Fit again, with "
                "each such term as a column of the table."
            )
        term = self._recoverable[name]
        ((code, contrast),) = term.blocks[0]
        if contrast is None:
            return self._design.x[term.columns[0]]
        distances = (
            np.sum(contrast**2, axis=1)[:, None] - 2 * contrast @ self._design.x[list(term.columns)]
        )
        return pd.Series(self._encoding.factors[code].levels).take(distances.argmin(axis=0)).array

    def reading(self, name: Hashable) -> list[int]:
        """The terms that read a variable."""
        return [t for t in self.terms if name in self.names(self._encoding, [t])]

    def columns(self, name: Hashable) -> list[int]:
        return [j for t in self.reading(name) for j in self._encoding.terms[t].columns]

    def levels(self, name: Hashable) -> list[Any] | None:
        """With the reference first. None for a number that takes more than two values."""
        for term in map(self._encoding.terms.__getitem__, self.reading(name)):
            for code, contrast in term.blocks[0] if term.blocks else ():
                factor = self._encoding.factors[code]
                if (
                    factor.levels
                    and contrast is not None
                    and factor.is_its_column
                    and factor.columns == [name]
                ):
                    first = np.argsort(contrast.any(axis=1), kind="stable")
                    return [factor.levels[i] for i in first.tolist()]
        values = self.frame[name].dropna()
        if values.dtype in (np.float64, np.int64) and values.nunique() > 2:
            return None
        return sorted_labels(values)

    def encode(self, frame: pd.DataFrame, terms: Iterable[int]) -> Floats:
        """The columns of these terms, and of any that a product needs."""
        needed = self._encoding.with_members(terms)
        return self._encoding.encode(
            Source(frame.reset_index(drop=True), caller_namespace()), needed
        )

    def at(self, name: Hashable, values: Any, rows: Ints) -> Floats:
        """The columns that read a variable, in those rows, with it set to these values."""
        frame = self.frame.iloc[rows].reset_index(drop=True)
        frame[name] = values if isinstance(values, np.ndarray) else pd.Series([values] * len(rows))
        return self.encode(frame, self.reading(name))[self.columns(name)]
