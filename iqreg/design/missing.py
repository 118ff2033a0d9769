"""Which of an expression's missing inputs it deals with itself."""

import ast
from collections.abc import Callable, Hashable

_HANDLERS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first"),
}
_HIDERS = {"isin", "astype", "map", "apply"}  # these turn even pandas' NA into a value


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def handled(tree: ast.AST, columns_in: Callable[[ast.AST], set[Hashable]]) -> set[Hashable]:
    """The columns that the expression tests for missing values, or fills in."""
    return set[Hashable]().union(
        *(columns_in(node) for node in ast.walk(tree) if _called(node) in _HANDLERS)
    )


def may_fill(tree: ast.AST) -> bool:
    """Whether the expression calls a function, and none that is known to hide a missing value."""
    calls = {_called(node) for node in ast.walk(tree)} - {None, "I", "Q"}
    return bool(calls) and not calls & _HIDERS
