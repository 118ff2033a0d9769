"""A design, and the arrays-only view of it that the numerical layers take."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Bools, Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.design.design import Design
from iqreg.estimators.record import Names, Record
from iqreg.studies import backfill


@dataclass(frozen=True, eq=False)
class NumericDesign:
    """A design as the numerical layers take it, and the way back to its names."""

    design: Design
    extra: Floats | None = None  # the instruments of KS-IQR's further moments

    @property
    def column_names(self) -> list[str]:
        return list(self.design.encoding.names)

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self.design.encoding.terms]

    @property
    def env_index(self) -> pd.Index:
        return pd.Index(self.design.env_labels, name=self.design.env_name, tupleize_cols=False)

    @property
    def all_names(self) -> Names:
        return Names(self.column_names, self.term_names, self.design.env_labels)

    def names(self, terms: TermSet) -> list[str]:
        return [self.design.encoding.terms[t].name for t in sorted(terms)]

    def up_to_date(self, record: Record) -> Record:
        if record.details.invariance is None:
            return backfill.brought_up_to_date(self.sample, self.terms, record)
        return record

    def with_roles(self, record: Record) -> Record:
        """If the record has no roles, they are computed from the rows on first use."""
        if record.roles is not None or not len(self.design.y):
            return record
        roles = cache(lambda: backfill.roles_of(self.sample, self.terms, self.up_to_date(record)))
        return replace(record, roles=roles)

    @cached_property
    def steps(self) -> Floats:
        """A natural change in each column: its standard deviation, or a dummy's whole range."""
        x = self.sample.x
        low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        return np.where(((x == low) | (x == high)).all(axis=1), (high - low)[:, 0], x.std(axis=1))

    def columns_of(self, terms: TermSet) -> Bools:
        """Which design columns belong to the intercept or the given terms."""
        return np.isin(np.arange(len(self.design.encoding.names)), self.terms.support(terms))

    @cached_property
    def sample(self) -> Sample:
        design = self.design.with_rows()
        weights = np.ones(len(design.y)) if design.weights is None else design.weights
        totals = np.add.reduceat(weights, design.starts[:-1])
        return Sample(
            design.x,
            design.y,
            weights / np.repeat(totals, np.diff(design.starts)),
            design.starts,
            design.env_weights,
            design.encoding.intercept,
            design.env_intercepts,
            design.groups,
            self.extra,
        )

    @cached_property
    def terms(self) -> Terms:
        encoding = self.design.encoding
        factors = [frozenset(term.factors) for term in encoding.terms]
        requires = tuple(
            frozenset(t for t, other in enumerate(factors) if other < own) for own in factors
        )
        keep = frozenset(self.design.keep).union(*(requires[t] for t in self.design.keep))
        # Clipping a column that shares in an interaction would tie the fit to its coding.
        uses = Counter(code for own in factors for code in own)
        boundable = tuple(
            term.columns[0]
            for term in encoding.terms
            if len(term.columns) == len(term.factors) == uses[term.factors[0]] == 1
        )
        columns = tuple(term.columns for term in encoding.terms)
        return Terms(columns, requires, keep, encoding.intercept, boundable)


class Specification:
    """The data and terms of a model; `InvariantQuantReg` adds the fitting methods."""

    def __init__(self, design: Design) -> None:
        self._design = design

    def __getstate__(self) -> dict[str, Any]:
        return {"_design": self._design}

    @cached_property
    def _numeric(self) -> NumericDesign:
        return NumericDesign(self._design)

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._design.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._design.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return self._numeric.column_names

    @property
    def term_names(self) -> list[str]:
        """The terms in formula order, without the intercept."""
        return self._numeric.term_names

    @property
    def env_labels(self) -> list[Any]:
        """The environments that have usable rows."""
        return list(self._design.env_labels)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._design.starts[-1])

    @property
    def endog(self) -> Floats:
        """The response of the rows used, in the table's order."""
        return np.asarray(self._design.in_table_order(self._design.y))

    @property
    def exog(self) -> Floats:
        """The (rows, columns) design of the rows used, in the table's order."""
        return self._design.own_rows().x.T
