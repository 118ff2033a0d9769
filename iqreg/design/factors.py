"""Evaluating the factors of a formula, on training rows and on new ones."""

import ast
import builtins
import operator
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types

from iqreg._typing import Bools, Ints
from iqreg.design import formula_checks, table
from iqreg.design.censoring import Censored, Surv
from iqreg.design.formula import quote
from iqreg.design.namespace import Imported, capture
from iqreg.design.text_checks import misread_reason
from iqreg.design.transforms import Declared, State, TransformStates
from iqreg.exceptions import DataWarning, warn

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PATSY["s"] = lambda x: x  # it only marks the term; the fit chooses the shape
_PATSY |= {"Surv": Surv, "Censored": Censored}
_OPERATORS = {"Add": operator.add, "BitXor": operator.xor}
_NA_HANDLERS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first"),
}
_NA_COERCERS = {"isin", "astype", "map", "apply"}  # these turn even pandas' NA into a value


@dataclass
class Factor:
    """One piece of Python in a formula, and all that it learned from the training rows."""

    code: str
    columns: list[Hashable]  # what it reads from the table
    bare: bool = False  # it is just that column
    names: dict[str, Any] = field(default_factory=dict)  # what it reads from the caller
    unsaved: list[str] = field(default_factory=list)  # names whose values a file cannot hold
    states: list[State] = field(default_factory=list)
    levels: list[Any] | None = None  # None if it is numeric
    width: int = 1
    row_wise: bool = True

    @property
    def smooth(self) -> bool:
        """Whether it is s(...), and that is not a function of the user's."""
        shadowed = "s" in self.names or "s" in self.unsaved
        return not (self.bare or shadowed) and _is_smooth(_tree(self.code).body)

    @property
    def by(self) -> str | None:
        """Of s(x, by=g), the code of g."""
        match _tree(self.code).body if self.code.startswith("s") and self.smooth else None:
            case ast.Call(keywords=[ast.keyword(value=ast.Constant(value=str(name)))]):
                return quote(name)
            case ast.Call(keywords=[ast.keyword(value=value)]):
                return ast.get_source_segment(self.code, value)
        return None

    @property
    def first_argument(self) -> str:
        """Of a call such as Surv(time, event); otherwise the whole code."""
        match None if self.bare else _tree(self.code).body:
            case ast.Call(args=[first, *_]) | ast.Call(keywords=[ast.keyword(value=first), *_]):
                return ast.get_source_segment(self.code, first) or self.code
        return self.code

    @property
    def is_its_column(self) -> bool:
        """Whether its values, or its levels, are those of one column."""
        return self.bare or (len(self.columns) == 1 and bool(_declared_columns(self)))


@dataclass(frozen=True)
class Value:
    """A factor's value on every row."""

    data: Any  # a Series, or a two-dimensional array
    missing: Bools
    declared: Declared | None = None
    censoring: tuple[Ints, bool] | None = None  # each row's side, and whether it is exclusive

    @property
    def categorical(self) -> bool:
        numeric = types.is_numeric_dtype(self.data.dtype) and self.data.dtype != bool
        return self.declared is not None or not numeric


def censored_value(given: Surv | Censored, index: pd.Index, name: str, missing: Any) -> Value:
    try:
        values, sides = given.read(index)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read. {str(error).rstrip('.')}.") from error
    return Value(values, missing | values.isna().to_numpy(), None, (sides, given.exclusive))


def _quoted(node: ast.AST) -> Hashable | None:
    """The name in Q("name")."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return None


def _is_smooth(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "s"


def _check_smooth(code: str, tree: ast.Expression) -> None:
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and _is_smooth(node)]
    if any(
        call is not tree.body or len(call.args) != 1 or {k.arg for k in call.keywords} - {"by"}
        for call in calls
    ):
        raise ValueError(
            f"{code} cannot be read: s() takes one variable and perhaps by=, and is a whole term. "
            "In place of mgcv's k, bs or fx, write cr(x, df=4, constraints='center') or cc(...); "
            f"for bs='re', pass the grouping as env. {formula_checks.SURFACE}"
        )


def _names_in(tree: ast.AST) -> set[Hashable]:
    return {node.id if isinstance(node, ast.Name) else _quoted(node) for node in ast.walk(tree)}


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def _columns_with_na_handled(tree: ast.AST) -> set[Hashable]:
    """The columns that the expression tests for missing values, or fills in."""
    return set[Hashable]().union(
        *(_names_in(node) for node in ast.walk(tree) if _called(node) in _NA_HANDLERS)
    )


def _may_impute(tree: ast.AST) -> bool:
    """Whether the expression calls a function, and none that is known to coerce a missing value."""
    calls = {_called(node) for node in ast.walk(tree)} - {None, "I", "Q"}
    return bool(calls) and not calls & _NA_COERCERS


def _tree(code: str) -> ast.Expression:
    try:
        return ast.parse(code, mode="eval")
    except SyntaxError as error:
        raise ValueError(
            f"{code!r} in the formula is not valid Python. If it is a column, write Q({code!r})."
        ) from error


def _declared_columns(factor: Factor) -> set[Hashable]:
    """The column of C(column, ...), whose values are labels."""
    match None if factor.bare else _tree(factor.code).body:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]) if isinstance(
            first, ast.Name
        ) or _quoted(first):
            return _names_in(first).intersection(factor.columns)
    return set()


class Source:
    """A table, and the caller's namespace for whatever the table lacks."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        self.frame, self.namespace = frame, namespace
        self.values: dict[Hashable, Any] = {}

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self.values:
            self.values[name] = table.column(self.frame, name)
        return self.values[name]

    def _add_caller_variable(self, name: str) -> bool:
        """Treat a variable of the caller's as a column, if it has a value per row."""
        value, index = self.namespace.get(name), self.frame.index
        arrays = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, list)
        if not isinstance(value, arrays) or np.shape(value)[:1] != (len(index),):
            return False
        if isinstance(value, pd.DataFrame):
            table.check_order(value.index, index, name)
            self.values[name] = value.reset_index(drop=True)
        else:
            self.values[name] = table.per_row(value, index, name) if np.ndim(value) == 1 else value
        return True

    def factor(self, code: str) -> Factor:
        """Find where each name in ``code`` comes from."""
        if code.isidentifier() and code in self.frame.columns:
            return Factor(code, [code], bare=True)
        formula_checks.check_code(code, tree := _tree(code))
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        local = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        columns: list[Hashable] = [name for node in nodes if (name := _quoted(node)) is not None]
        for name in columns:  # as in patsy, Q also finds a variable of the caller's
            if isinstance(name, str) and name not in self.frame.columns:
                self._add_caller_variable(name)
        names = {}
        bare = isinstance(tree.body, ast.Name) or _quoted(tree.body) is not None
        for node in nodes:
            if not isinstance(node, ast.Name) or node.id in local:
                continue
            name, is_call = node.id, id(node) in called
            # Other packages have a Surv too, which no formula here can use.
            usable = (
                name in self.namespace
                and name != "Surv"
                and (not is_call or callable(self.namespace[name]))
            )
            if is_call and name == "Q":
                continue
            if not is_call and (
                name in self.frame.columns
                or self._add_caller_variable(name)
                or (not usable and table.has(self.frame, name))
            ):
                columns.append(name)
            elif usable and not bare:
                names[name] = capture(self.namespace[name])
            elif bare or not (
                (name in _PATSY and (is_call or name != "s"))
                or name == "np"
                or hasattr(builtins, name)
            ):
                if is_call:
                    raise ValueError(
                        f"The formula calls {name}(), which is not defined "
                        f"here.{formula_checks.unknown_function(name)}"
                    )
                if reason := formula_checks.unknown_name(
                    name, code, list(map(str, self.frame.columns))
                ):
                    raise ValueError(
                        f"The table has no column {name!r}, which {code} needs. {reason}"
                    )
                raise table.not_found(self.frame, name)
        if "s" not in names:
            _check_smooth(code, tree)
        return Factor(code, list(dict.fromkeys(columns)), bare, names)

    def raw_missing(self, factor: Factor) -> Bools:
        """Rows where a column is missing and the factor does nothing about it.

        A comparison would hide such a row, by turning NaN into False.
        """
        missing = np.zeros(len(self.frame), bool)
        is_missing = {
            name: values.isna().to_numpy()
            for name in factor.columns
            if isinstance(values := self[name], pd.Series) and values.hasnans
        }
        tree = None if factor.bare or not is_missing else _tree(factor.code)
        for name in is_missing.keys() - (_columns_with_na_handled(tree) if tree else set()):
            missing |= is_missing[name]
        if tree and missing.any() and _may_impute(tree):
            missing &= ~self._imputed(factor)
        return missing

    def _imputed(self, factor: Factor) -> Any:
        """Rows that get a number even from pandas' NA, which passes through comparisons."""
        columns = {name: self[name] for name in factor.columns}
        if any(
            getattr(values, "dtype", None) not in (np.float64, np.int64)
            for values in columns.values()
        ):
            return np.False_
        try:
            nullable = {name: values.astype("Float64") for name, values in columns.items()}
            transforms = TransformStates(np.ones(len(self.frame), bool), None)
            result = pd.Series(self._run(factor, nullable, transforms))
        except (TypeError, ValueError):
            return np.False_
        numeric = types.is_float_dtype(result.dtype) and len(result) == len(self.frame)
        return result.notna().to_numpy() if numeric else np.False_

    def evaluate(self, factor: Factor, rows: Bools, *, learn: bool) -> Value:
        """The factor on all rows; its stateful transforms see only ``rows``."""
        missing = self.raw_missing(factor)
        if factor.bare and isinstance(self[factor.columns[0]], Value):
            return self[factor.columns[0]]
        if factor.bare and isinstance(self[factor.columns[0]], pd.Series):
            return Value(self[factor.columns[0]], missing)
        columns = {name: self[name] for name in factor.columns}
        for name in _declared_columns(factor):
            if table.has(self.frame, name):
                columns[name] = table.column(self.frame, name, labels=True)
        transforms = TransformStates(rows & ~missing, None if learn else factor.states)
        result = self._run(factor, columns, transforms)
        factor.states = transforms.states
        if isinstance(result, Surv | Censored):
            return censored_value(result, pd.RangeIndex(len(rows)), factor.code, missing)
        declared = result if isinstance(result, Declared) else None
        result = declared.data if declared else result
        if np.shape(result)[:1] != (len(rows),) or np.ndim(result) > 2:
            raise ValueError(
                f"{factor.code} gives an array of shape {np.shape(result)}, but the table has "
                f"{len(rows)} rows. Each part of a formula must give one value per row."
            )
        if np.ndim(result) == 2:
            result = np.asarray(result, np.float64)
            return Value(result, missing | np.isnan(result).any(axis=1))
        result = table.per_row(result, pd.RangeIndex(len(rows)), factor.code, labels=bool(declared))
        if result.dtype == np.int64 and not declared:
            result = self._without_overflow(factor, columns, transforms, result)
        return Value(result, missing | result.isna().to_numpy(), declared)

    def _without_overflow(
        self,
        factor: Factor,
        columns: dict[Hashable, Any],
        transforms: TransformStates,
        result: pd.Series,
    ) -> pd.Series:
        """Integer arithmetic wraps around silently, so repeat it in floating point."""
        integers = {k: v for k, v in columns.items() if getattr(v, "dtype", None) == np.int64}
        floats = {**columns, **{name: values.astype(float) for name, values in integers.items()}}
        try:
            again = self._run(factor, floats, TransformStates(transforms.rows, transforms.states))
            again = pd.Series(np.asarray(again, np.float64))
        except (TypeError, ValueError):  # it needs integers, as indexing does
            return result
        return again if again.abs().max() >= 2**62 else result

    def _run(
        self, factor: Factor, columns: dict[Hashable, Any], transforms: TransformStates
    ) -> Any:
        scope: dict[str, Any] = {**_PATSY, "np": np}
        for name in factor.unsaved:
            if name not in self.namespace:
                raise ValueError(
                    f"{factor.code} uses {name!r}, which is code and so was not saved with the "
                    f"result. Define {name} again as it was, where you call predict."
                )
            scope[name] = self.namespace[name]
        for name, value in factor.names.items():
            scope[name] = value.load() if isinstance(value, Imported) else value
        code = factor.code
        if factor.by:  # centred, so that the groups' own coefficients compare them at the mean
            scope["__center__"], code = patsy.center, f"__center__({factor.first_argument})"
        scope = {name: transforms.wrap(value) for name, value in scope.items()}
        # A copy, since a user's function may change its argument in place.
        scope["Q"] = scope["__column__"] = lambda name: deepcopy(columns[name])

        def apply(name: str, left: Any, right: Any) -> Any:
            if transforms.learning:
                formula_checks.check_operands(factor.code, name, left, right)
            return _OPERATORS[name](left, right)

        scope["__apply__"] = apply
        bar = formula_checks.misread_bar(factor.code, _tree(factor.code))
        tree = ast.fix_missing_locations(_ReadColumns(columns).visit(_tree(code)))
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by name later
                result = eval(compile(tree, "<formula>", "eval"), scope)
        except Warning:  # one that the caller has turned into an error
            raise
        except Exception as error:
            series = [(str(k), v) for k, v in columns.items() if isinstance(v, pd.Series)]
            hints = [hint for name, values in series if (hint := misread_reason(name, values))]
            reason = bar or (hints[0] if hints else f"{str(error).rstrip('.')}.")
            raise ValueError(f"{factor.code} cannot be evaluated: {reason}") from error
        if bar and transforms.learning:
            warn(bar, DataWarning)
        return result

    def is_row_wise(self, factor: Factor, value: Value) -> bool:
        """Whether some rows get the same values alone as in the table; x - x.mean() does not."""
        picked = np.flatnonzero(~value.missing)[1::2][:100]
        if factor.bare or not len(picked):
            return True
        part = Source(pd.DataFrame(index=range(len(picked))), self.namespace)
        for name in factor.columns:
            values = self[name]
            labelled = isinstance(values, pd.Series | pd.DataFrame)
            rows = (
                values.iloc[picked].reset_index(drop=True)
                if labelled
                else np.asarray(values)[picked]
            )
            part.values[name] = rows
        try:
            alone = np.asarray(part.evaluate(factor, np.ones(len(picked), bool), learn=False).data)
        except ValueError:
            return False
        in_table = np.asarray(value.data)[picked]
        if value.categorical or alone.shape != in_table.shape:
            return np.array_equal(alone, in_table)
        return bool(np.allclose(alone, in_table, rtol=0, atol=1e-9 * np.abs(in_table).max()))


class _ReadColumns(ast.NodeTransformer):
    """Turn column names into look-ups, so that a column called C leaves C(...) working."""

    def __init__(self, columns: Mapping[Hashable, Any]) -> None:
        self.columns = columns

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            node.func = function
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if (name := type(node.op).__name__) not in _OPERATORS:
            return node
        return ast.Call(
            ast.Name("__apply__", ast.Load()), [ast.Constant(name), node.left, node.right], []
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self.columns:
            return node
        return ast.Call(ast.Name("__column__", ast.Load()), [ast.Constant(node.id)], [])
