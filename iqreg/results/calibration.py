"""How well fitted curves hold in bands of a variable, and in groups."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iqreg._typing import Ints
from iqreg.design.encoding import codes_of
from iqreg.design.formula import quote
from iqreg.design.variables import Variables
from iqreg.estimators.record import Caution, Record
from iqreg.inference.calibration import Calibration
from iqreg.report.view import HEADLINE
from iqreg.results.specification import NumericDesign
from iqreg.studies.new_sites import aside_of

BANDS = 10
_MOST_GROUPS, _MOST_CHECKED = 12, 6  # levels of a factor; numbers, and factors, that a fit checks


class Cut(NamedTuple):
    name: Hashable
    codes: Ints  # each row's band or group; -1 if the variable is missing there
    labels: list[Any]


class Curves:
    """The fits of a process, and the variables that they read."""

    def __init__(self, numeric: NumericDesign, records: Sequence[Record], *more: Hashable) -> None:
        """``more`` are variables to know of, even if no selected term reads them."""
        self.numeric, self.records, self.encoding = numeric, records, numeric.design.encoding
        self.selected = terms = frozenset[int]().union(*(record.terms for record in records))
        for name in more:
            readers = (t for t in sorted(numeric.terms.everything) if self.reads(t, name))
            terms = numeric.terms.including(terms, next(readers))
        self.variables = Variables(numeric.design, terms)
        self.used = ~np.isin(numeric.sample.env, aside_of(list(records)))

    def reads(self, term: int, name: Hashable) -> bool:
        return name in Variables.names(self.encoding, [term])

    def numbers(self) -> list[Hashable]:
        """The numeric variables, with those that have a curve first."""
        names = [name for name in self.variables.frame if self.variables.levels(name) is None]
        return sorted(names, key=lambda name: not self.is_curved(name))

    def is_curved(self, name: Hashable) -> bool:
        """Whether the fit chose a shape for it."""
        terms, bends = self.encoding.terms, self.numeric.terms.bend_columns
        return any(
            self.encoding.factors[terms[t].factors[0]].smooth or bends & {*terms[t].columns}
            for t in self.variables.reading(name)
        )

    def groupings(self, name: Hashable) -> list[Hashable]:
        """The factors with a few levels; first any that a term reads together with that number."""
        levels = {other: self.variables.levels(other) or () for other in self.variables.frame}
        few = [other for other, own in levels.items() if 1 < len(own) <= _MOST_GROUPS]
        return sorted(few, key=lambda other: not self.together(name, other))

    def together(self, name: Hashable, other: Hashable) -> bool:
        own = (t for t in self.variables.reading(name) if t not in self.numeric.terms.added)
        return any(self.reads(t, other) for t in own)

    def bands(self, name: Hashable, count: int) -> Cut:
        """Of about equal size."""
        values = self.variables.frame[name].to_numpy(float)
        edges = np.unique(np.nanquantile(values[self.used], np.linspace(0, 1, count + 1)))
        codes = np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values))
        shown = edges.round(2 - int(np.floor(np.log10(np.diff(edges).min()))))
        return Cut(name, codes, list(pd.IntervalIndex.from_breaks(shown)))

    def groups(self, name: Hashable | None) -> Cut:
        if name is None:
            return Cut("group", np.zeros(len(self.used), np.int64), ["all"])
        if (levels := self.variables.levels(name)) is None:
            raise ValueError(f"by needs groups, and {name!r} is a number; write C({name}).")
        return Cut(name, codes_of(self.variables.frame[name], levels), levels)

    @cached_property
    def _calibrations(self) -> list[Calibration]:
        sample = self.numeric.sample
        return [
            Calibration(
                sample, sample.residuals(r.coefficients), r.options.tau, sample.mass * self.used
            )
            for r in self.records
        ]

    def shares(self, bands: Cut, groups: Cut) -> pd.DataFrame:
        """Indexed by tau, group and band, with a column ``misfit``."""
        known, width = (bands.codes >= 0) & (groups.codes >= 0), len(bands.labels)
        cells = np.where(known, 1 + groups.codes * width + bands.codes, 0)
        index = pd.MultiIndex.from_product(
            [pd.Index(groups.labels, tupleize_cols=False), bands.labels],
            names=[groups.name, bands.name],
        )
        tables, n_tests = {}, len(index) * len(self.records)
        for found in (calibration.by(cells) for calibration in self._calibrations):
            columns = {
                "rows": found.rows,
                "share_below": found.share,
                "share_below_se": found.error,
                "misfit": found.clearly_off(n_tests),
            }
            table = pd.DataFrame(columns)[1:].set_axis(index[: len(found.rows) - 1])
            tables[found.tau] = table[table["rows"] > 0]
        return pd.concat(tables, names=["tau"])


def _worst(table: pd.DataFrame, name: Hashable, where: str = "") -> str | None:
    if not len(table := table[table["misfit"]]):
        return None
    gaps = (table["share_below"] - table.index.get_level_values(0)) / table["share_below_se"]
    (tau, group, band), share = table.index[worst := gaps.abs().argmax()], table["share_below"]
    return (
        f"for {where.format(group)}{name} from {band.left:.3g} to {band.right:.3g}, "
        f"{share.iloc[worst]:.0%} of the rows lie below the fitted {tau:g} quantile"
    )


def _misfits(curves: Curves, names: list[Hashable]) -> Iterator[str]:
    for name in names[:_MOST_CHECKED]:
        bands, code = curves.bands(name, BANDS), quote(name)
        if said := _worst(curves.shares(bands, curves.groups(None)), name):
            remedy = f"Write s({code}) for it."
            if curves.is_curved(name):
                remedy = "Try the response's logarithm, or look for a term that is missing."
            if not any(
                r.details.bent.intersection(curves.variables.reading(name)) for r in curves.records
            ):
                yield f"The fit clearly misses in {name}: {said}. {remedy}"
            continue
        for other in curves.groupings(name)[:_MOST_CHECKED]:
            where = f"{other} = ".replace("{", "{{").replace("}", "}}") + "{} and "
            if said := _worst(curves.shares(bands, curves.groups(other)), name, where):
                yield (
                    f"One shape in {name} does not suit every {other}: {said}. Write "
                    f"s({code}, by={quote(other)}) in place of its terms in {name}."
                )
                break


def with_misfits(numeric: NumericDesign, records: list[Record], curved_only: bool) -> list[Record]:
    """The records, with a headline for each variable in which the fits clearly miss."""
    if numeric.sample.few_values is not None or (
        curved_only and numeric.design.encoding.shapes is None
    ):
        return records
    try:
        curves = Curves(numeric, records)
    except ValueError:  # the variables cannot be recovered from the terms
        return records
    names = [name for name in curves.numbers() if not curved_only or curves.is_curved(name)]
    names = [name for name in names if curves.variables.frame[name][curves.used].nunique() > 1]
    notes = [Caution(HEADLINE, text) for text in _misfits(curves, names)]
    return [replace(record, cautions=(*record.cautions, *notes)) for record in records]
