"""A design, and the arrays-only view of it that the numerical layers take."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from iqreg._parallel import thread_limit
from iqreg._typing import Bools, Floats
from iqreg.core.aliasing import estimable_only
from iqreg.core.censoring import censored_response
from iqreg.core.response import response_of
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.design import curves
from iqreg.design.design import Design
from iqreg.estimators.options import Moments
from iqreg.estimators.record import Names, Record
from iqreg.inference.submodels import Submodels
from iqreg.selection.roles import Role, untested_roles
from iqreg.studies import backfill


@dataclass(frozen=True, eq=False)
class NumericDesign:
    """A design as the numerical layers take it, with the names of its terms and columns."""

    design: Design
    extra: Floats | None = None  # the instruments of KS-IQR's further moments

    @property
    def column_names(self) -> list[str]:
        return list(self.design.encoding.names)

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self.design.encoding.own_terms]

    @property
    def formula_columns(self) -> Bools:
        """Which columns come from the formula, and not from an added spline or interaction."""
        encoding = self.design.encoding
        n = len(encoding.names)
        return np.arange(n) < (encoding.shapes.n_columns if encoding.shapes else n)

    def products_of(self, term: int) -> list[int]:
        """The added products that a term is part of."""
        return [t for t in self.terms.added if term in self.terms.requires[t]]

    @property
    def env_index(self) -> pd.Index:
        return pd.Index(self.design.env_labels, name=self.design.env_name, tupleize_cols=False)

    @property
    def all_names(self) -> Names:
        return Names(
            self.column_names,
            [t.name for t in self.design.encoding.terms],
            self.design.env_labels,
            self.design.response,
        )

    def coefficients(self, record: Record) -> Floats:
        """As the user sees them: of a censored response, NaN where they are not estimable."""
        null_space = record.null_space if self.design.censoring else None
        return estimable_only(record.coefficients, null_space)

    def names(self, terms: TermSet) -> list[str]:
        """The names of the formula's terms among these."""
        formula_terms = self.design.encoding.own_terms
        return [formula_terms[t].name for t in sorted(terms) if t < len(formula_terms)]

    def with_moments(self, moments: Moments, estimator: str) -> "NumericDesign":
        """The design with the extra instruments of J': every function of every column."""
        functions = (
            [] if moments is None else moments if isinstance(moments, Sequence) else [moments]
        )
        if not functions:
            return self
        if estimator != "ks-iqr":
            raise ValueError("moments belongs to the published estimator; pass estimator='ks-iqr'.")
        if not all(map(callable, functions)):
            raise ValueError(f"moments must be functions, such as [np.square]; got {moments!r}.")
        x = self.design.x
        extra = np.zeros((len(functions), *x.shape))
        for i, function in enumerate(functions):
            for j in np.flatnonzero(np.arange(len(x)) != self.sample.intercept):
                with np.errstate(all="ignore"):
                    values = np.asarray(function(x[j].copy()), float)
                if values.shape != x[j].shape or not np.isfinite(values).all():
                    raise ValueError(
                        f"moments[{i}] must give one finite number per row, and does not for "
                        f"column {self.column_names[j]!r}. Use a function defined on all its "
                        "values."
                    )
                extra[i, j] = values
        return NumericDesign(self.design, extra.reshape(-1, x.shape[1]))

    def up_to_date(self, record: Record) -> Record:
        if record.details.invariance is None:
            return backfill.brought_up_to_date(self.sample, self.terms, record)
        return record

    def with_roles(self, record: Record) -> Record:
        """Roles or grades that the record lacks are computed from the rows on first use."""
        if not len(self.design.y):
            return record

        @cache
        @thread_limit(record.n_jobs)
        def roles() -> tuple[Role, ...]:
            if record.roles and all(row.tested is not None for row in record.roles()):
                return record.roles()
            if self.design.one_cohort:
                return untested_roles(
                    Submodels(self.sample, self.terms, record.options.tau).fit_full()
                )
            return backfill.roles_of(self.sample, self.terms, self.up_to_date(record))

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
        if design.sides is None or design.censoring is None:
            response = response_of(design.y, design.starts)
        else:
            response = censored_response(design.y, design.sides, design.censoring.exclusive)
        return Sample(
            design.x,
            response,
            weights / np.repeat(totals, np.diff(design.starts)),
            design.starts,
            design.env_weights,
            design.encoding.intercept,
            design.env_intercepts,
            design.groups,
            self.extra,
        ).completed()

    @cached_property
    def terms(self) -> Terms:
        encoding = self.design.encoding
        factors = [frozenset(term.factors) for term in encoding.terms]
        requires = tuple(
            frozenset(t for t, other in enumerate(factors) if other < codes) for codes in factors
        )
        keep = frozenset(self.design.keep).union(*(requires[t] for t in self.design.keep))
        # Clipping a column that shares in an interaction would tie the fit to its coding.
        uses = Counter(code for codes in factors for code in codes)
        boundable = tuple(
            term.columns[0]
            for term in encoding.terms
            if len(term.columns) == len(term.factors) == uses[term.factors[0]] == 1
        )
        columns = tuple(term.columns for term in encoding.terms)
        linear = curves.linear_terms(encoding) - curves.flexible(self.design)[0]
        linear -= {smooth.term for smooth in curves.smooths(encoding)}
        return Terms(
            columns,
            requires,
            keep,
            encoding.intercept,
            boundable,
            may_bend=linear,
            bend_columns=encoding.shapes.bend_columns if encoding.shapes else frozenset(),
            n_added=len(encoding.terms) - len(encoding.own_terms),
        )

    @cached_property
    def flexible(self) -> Terms | None:
        """The terms with those marked whose shapes are to be chosen; None if there are none."""
        bend, multiply = curves.flexible(self.design)
        smooths = curves.smooths(self.design.encoding)
        if self.design.encoding.shapes is not None or not (bend or multiply or smooths):
            return None
        return replace(self.terms, may_bend=bend, may_multiply=multiply, smooths=smooths)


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
