"""Errors and warnings for R or Stata syntax in a Python formula."""

import ast
import re
from typing import Any

import numpy as np

from iqreg.exceptions import DataWarning, warn

TENSOR = "te(cr(x, df=4), cr(z, df=4), constraints='center')"
SURFACE = f"A surface in two variables is {TENSOR}."
_FUNCTIONS = {
    **{
        name: f"np.{name}(x)"
        for name in ("log", "log10", "log2", "log1p", "exp", "sqrt", "sin", "cos")
    },
    "ln": "np.log(x)",
    "factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "poly": "x + I(x ** 2), or bs(x, df=4)",
    "ns": "cr(x, df=4, constraints='center')",
    "ifelse": "np.where(condition, a, b)",
    "offset": "the response as I(y - x)",
    **dict.fromkeys(("strata", "Error", "frailty"), "the blocks as env="),
    **dict.fromkeys(("ti", "t2"), TENSOR),
    **dict.fromkeys(("pb", "cs", "lo", "rcs", "pspline"), "s(x)"),
    "cluster": "the clusters as groups=",
    "cbind": "one row per person, with a response of 0 or 1",
    "ordered": "C(x), or make the column an ordered pd.Categorical",
    "cut": "pd.cut(x, bins)",
}
_STRINGS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_UNPARSED = {
    r"[\w)]#+[\w(]|\w ## \w": "Stata's a#b is a:b here, and a##b is a*b.",
    r"\bas\.factor\(": "R's as.factor(x) is C(x) here.",
    r"%in%": "R's x %in% c(1, 2) is x.isin([1, 2]) here.",
    r"&&|\|\|": "Join conditions as I((a > 0) & (b > 0)), or with |. For lme4's (x || site), "
    "pass the grouping as env.",
    r"!(?!=)": "Negate a condition as ~(a > 0).",
    r"%%|%/%": "R's a %% b is I(a % b) here, and a %/% b is I(a // b).",
    r"~.*\|.*~": "Instruments, as in fixest's d ~ z, are not supported.",
    r"`": "Put a name with spaces or symbols in Q('...'), not in backticks.",
}


def check_text(formula: str) -> None:
    text = _STRINGS.sub("''", formula)
    for pattern, remedy in _UNPARSED.items():
        if re.search(pattern, text):
            raise ValueError(f"The formula {formula[:200]!r} cannot be read as Python. {remedy}")


def check_tree(node: Any) -> None:
    """Look through patsy's parse tree for a lone variable crossed with itself."""
    stack = [node]
    while stack:
        stack += (node := stack.pop()).args
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        name, other = node.args[0].token.extra, node.args[1].token.extra
        if node.type == "**" or other == name:
            power = other if node.type == "**" else 2
            warn(
                f"In a formula, {name}{node.type}{other} crosses {name} with itself, which is "
                f"just {name}. For a power, write I({name} ** {power}).",
                DataWarning,
            )


def check_code(code: str, tree: ast.AST) -> None:
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(
                op=ast.BitXor(),
                right=ast.Constant(value=int() | float()) | ast.UnaryOp(op=ast.USub()),
            ):
                raise ValueError(
                    f"In Python, ^ is a bitwise exclusive or, so {code} is not a power. Write "
                    "powers as I(x ** 2), and all interactions of two as (a + b + c) ** 2."
                )
            case ast.BinOp(op=ast.BitOr(), left=ast.Constant(value=int())):
                raise ValueError(
                    f"{code} is lme4's random effect, and a bitwise or in Python. Pass the "
                    "grouping as env, with env_intercepts=True; heterogeneity() then shows how "
                    "the slopes vary."
                )
            case ast.Compare(left=left, comparators=others) if any(
                isinstance(side, ast.BinOp)
                and isinstance(side.op, ast.BitAnd | ast.BitOr)
                and _bare(code, side)
                for side in (left, *others)
            ):
                raise ValueError(
                    f"In Python, & and | bind tighter than comparisons, so {code} does not join "
                    "two conditions. Put each in brackets: (a > 0) & (b > 0)."
                )


def misread_bar(code: str, tree: ast.Expression) -> str | None:
    """What to say of a bar between two variables, which R's packages give several meanings."""
    match tree.body:
        case ast.BinOp(op=ast.BitOr()) if not any(
            isinstance(node, ast.Compare) for node in ast.walk(tree)
        ):
            return (
                f"Python reads {code} as a bitwise or; if that is meant, write I({code}). R's "
                "instruments after a | are not supported. For fixed or random effects after a |, "
                "pass that column as env, with env_intercepts=True."
            )
    return None


def _bare(code: str, node: ast.expr) -> bool:
    """Whether a part of the code has no brackets of its own."""
    text = code.encode()
    return not (
        text[: node.col_offset].rstrip().endswith(b"(")
        and text[node.end_col_offset :].lstrip().startswith(b")")
    )


def check_operands(code: str, operator: str, left: Any, right: Any) -> None:
    """Warn of an operator that does something else on values of these types."""
    kinds = {np.asarray(value).dtype.kind for value in (left, right)}
    if operator == "Add" and kinds == {"b"}:
        warn(
            f"In {code}, + on True and False means 'or', and never gives 2. To count, write "
            "1 * (a) + 1 * (b); for 'or', write (a) | (b).",
            DataWarning,
        )
    elif operator == "BitXor" and kinds & set("iuf"):
        warn(f"In {code}, ^ is a bitwise exclusive or. For a power, write **.", DataWarning)


def unknown_function(name: str) -> str:
    return f" Write {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""


def unknown_name(name: str, code: str, columns: list[str]) -> str | None:
    """Why a name in the code is no column, if the cause is R or Stata syntax."""
    if dotted := [column for column in columns if column.startswith(f"{name}.") and column in code]:
        return f"In Python a dot takes an attribute; write Q({max(dotted, key=len)!r})."
    if prefixed := re.search(rf"\b{re.escape(name)}\.(\w+)", code):
        if re.fullmatch(r"ib?\d*", name):
            return f"Stata's {prefixed[0]} is C({prefixed[1]}) here."
        if name == "c":
            return f"Stata's {prefixed[0]} is just {prefixed[1]} here."
    return f"R's {name} is {name.title()} here." if name in ("TRUE", "FALSE") else None
