"""A design, and the arrays-only view of it that the numerical layers take."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.design.design import Design
from iqreg.search.terms import Terms, TermSet


class Specification:
    """The data and terms of a model; `InvariantQuantReg` adds the fitting methods."""

    def __init__(self, design: Design) -> None:
        self._design = design

    def __getstate__(self) -> dict[str, Any]:
        return {"_design": self._design}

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
        return list(self._design.encoding.names)

    @property
    def term_names(self) -> list[str]:
        """The terms in formula order, without the intercept."""
        return [term.name for term in self._design.encoding.terms]

    @property
    def env_labels(self) -> list[Any]:
        """The environments that have usable rows."""
        return list(self._design.env_labels)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.y)

    @property
    def _env_index(self) -> pd.Index:
        return pd.Index(self.env_labels, name=self._design.env_name, tupleize_cols=False)

    def _names(self, terms: TermSet) -> list[str]:
        return [self._design.encoding.terms[t].name for t in sorted(terms)]

    def _sample_with(self, extra: Floats | None) -> Sample:
        return self._sample if extra is None else replace(self._sample, extra=extra)

    @cached_property
    def _sample(self) -> Sample:
        design = self._design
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
        )

    @cached_property
    def _terms(self) -> Terms:
        encoding = self._design.encoding
        factors = [frozenset(term.factors) for term in encoding.terms]
        requires = tuple(
            frozenset(t for t, other in enumerate(factors) if other < own) for own in factors
        )
        keep = frozenset(self._design.keep).union(*(requires[t] for t in self._design.keep))
        # Clipping a column that shares in an interaction would tie the fit to its coding.
        uses = Counter(code for own in factors for code in own)
        boundable = tuple(
            term.columns[0]
            for term in encoding.terms
            if len(term.columns) == len(term.factors) == uses[term.factors[0]] == 1
        )
        columns = tuple(term.columns for term in encoding.terms)
        return Terms(columns, requires, keep, encoding.intercept, boundable)
