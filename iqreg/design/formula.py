"""Parsing formulas and linear constraints."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from iqreg._typing import Floats
from iqreg._validation import listing
from iqreg.design import formula_checks

# A string literal, which is left alone, or a dot that stands as a term of its own.
_DOT = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w)\].])\.(?![\w.])""")
_PLAIN = ("PYTHON_EXPR", ":", "*")


def quote(name: Hashable) -> str:
    """The factor that stands for a column. A name is never evaluated as code."""
    if not isinstance(name, str | int) or isinstance(name, bool):
        raise ValueError(f"Column names must be text or integers; rename the column {name!r}.")
    if isinstance(name, int):
        return f"Q({name})"
    safe = name.isidentifier() and not keyword.iskeyword(name) and name != "Intercept"
    if safe and re.fullmatch(r"\w+", name) and unicodedata.normalize("NFKC", name) == name:
        return name
    return f"Q({str(name)!r})"


def _sum(nodes: Sequence[Any]) -> Any:
    if len(nodes) == 1:
        return nodes[0]
    halves = [_sum(nodes[: len(nodes) // 2]), _sum(nodes[len(nodes) // 2 :])]
    return ParseNode("+", None, halves, nodes[0].origin)


def _balanced(node: Any) -> Any:
    """The parse tree with each long run of + or - regrouped, since patsy recurses per operand."""
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node.type, _balanced(node.args[1])))
        node = node.args[0]
    node = ParseNode(node.type, node.token, [_balanced(arg) for arg in node.args], node.origin)
    # 0 and 1 act on the intercept of all that comes before, so they stay where they are.
    for (sign, plain), run in groupby(
        reversed(steps), lambda step: (step[0], step[1].type in _PLAIN)
    ):
        operands = [operand for _, operand in run]
        for operand in [_sum(operands)] if plain else operands:
            node = ParseNode(sign, None, [node, operand], operand.origin)
    return node


def _describe(formula: str, check: bool = True) -> Any:
    try:
        tree = parse_formula(formula)
        if check:
            formula_checks.check_tree(tree)
        return patsy.ModelDesc.from_formula(_balanced(tree))
    except RecursionError as error:
        raise ValueError(
            "The formula is nested too deeply. Put the terms to add first, then those to remove."
        ) from error
    except (patsy.PatsyError, SyntaxError) as error:
        hint = " Write a power as I(x ** 2), and all interactions of two as (a + b) ** 2." * (
            "^" in formula
        )
        raise ValueError(
            "The formula cannot be parsed. Put arithmetic in I(...), and a name with spaces or "
            f"symbols in Q('...').{hint}\n{error}"
        ) from error


def _canonical(code: str) -> str:
    """One spelling for Q("a") and Q('a'), so that ``. - Q("a b")`` finds its term."""
    match = re.fullmatch(r'Q\("([^"\\]*)"\)', code)
    return f"Q({match[1]!r})" if match else code


def parse(
    formula: Any, others: Callable[[str], list[Hashable]]
) -> tuple[str, list[tuple[str, ...]]]:
    """The response's code, and each term as the codes of its factors; () is the intercept.

    ``others(response)`` gives the columns that a dot stands for.
    """
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula must be text such as 'y ~ x1 + x2'; got {formula!r}.")
    formula_checks.check_text(formula)
    blank = _DOT.sub(lambda match: "1" if match[0] == "." else match[0], formula)
    description = _describe(blank)
    left = description.lhs_termlist
    if len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(
            f"The formula {formula!r} needs exactly one response before the ~. Put arithmetic "
            "in I(...), and a name with spaces or symbols in Q('...')."
        )
    response = str(left[0].factors[0].code)
    if blank != formula:
        names = others(response)
        if not names:
            raise ValueError(
                "The dot in the formula stands for no column: the table has no others."
            )
        spelled = {_canonical(m[0]): m[0] for m in re.finditer(r'Q\("[^"\\]*"\)', formula)}
        codes = [spelled.get(quote(name), quote(name)) for name in names]
        dot = f"({' + '.join(codes)})"
        description = _describe(_DOT.sub(lambda m: dot if m[0] == "." else m[0], formula), False)
    return response, [tuple(f.code for f in term.factors) for term in description.rhs_termlist]


def term_key(name: str) -> frozenset[str]:
    """What identifies a term, whatever its spacing, quotes and order of factors."""
    try:
        terms = patsy.ModelDesc.from_formula(f"0 + {name}").rhs_termlist
    except (patsy.PatsyError, SyntaxError, ValueError, AssertionError):
        terms = []
    if len(terms) != 1:
        return frozenset([name])
    return frozenset(_canonical(factor.code) for factor in terms[0].factors)


def linear_constraint(names: Sequence[str], constraint: Any) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R b = q, from any form that statsmodels accepts."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraint)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"The hypothesis cannot be read. Pass text such as 'x1 = x2', or a matrix with one "
            f"column for each of {listing(names)}.\n{error}"
        ) from error
    return parsed.coefs, parsed.constants[:, 0]
