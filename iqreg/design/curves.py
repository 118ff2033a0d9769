"""Which terms may get a spline or an interaction, and the design expanded by those chosen."""

from dataclasses import replace

from iqreg._columns import varies_within
from iqreg._shapes import Product, Shapes
from iqreg._typing import Floats, Ints
from iqreg.design.design import Design
from iqreg.design.encoding import Encoding, Term


def linear_terms(encoding: Encoding) -> frozenset[int]:
    """The terms that are one numeric column."""
    return frozenset(
        t
        for t, term in enumerate(encoding.terms)
        if len(term.columns) == len(term.factors) == 1
        and encoding.factors[term.factors[0]].levels is None
    )


def flexible(design: Design) -> tuple[frozenset[int], frozenset[int]]:
    """The terms that may get a spline, and those that may enter an interaction."""
    encoding = design.encoding
    main_effects = {
        t: encoding.factors[term.factors[0]]
        for t, term in enumerate(encoding.terms)
        if len(term.factors) == 1
    }
    if not design.curves:
        return frozenset(t for t, factor in main_effects.items() if factor.smooth), frozenset()
    return linear_terms(encoding), frozenset(
        t for t, f in main_effects.items() if f.levels or f.width == 1
    )


def check_curves(encoding: Encoding, curves: bool | None) -> None:
    """``curves`` is None for a method that cannot choose shapes."""
    spline = "cr(x, df=4, constraints='center')"
    for term in encoding.terms:
        for factor in (f for code in term.factors if (f := encoding.factors[code]).smooth):
            if curves is None:
                raise ValueError(
                    f"Only InvariantQuantReg can choose the shape of {factor.code}. Write a "
                    f"spline of fixed flexibility, such as {spline}."
                )
            if len(term.factors) > 1:
                raise ValueError(
                    f"{factor.code} cannot be part of the interaction {term.name}. Write {spline} "
                    "there, or pass curves=True, which tries products."
                )
            if factor.levels is not None or factor.width > 1:
                raise ValueError(f"{factor.code} needs one numeric column; drop the s().")
    if encoding.intercept < 0 and (curves or any(f.smooth for f in encoding.factors.values())):
        raise ValueError("Curves need an intercept in the formula, or a constant in exog.")


def check_smooths_vary(encoding: Encoding, x: Floats, starts: Ints) -> None:
    for term in (term for term in encoding.terms if encoding.factors[term.factors[0]].smooth):
        if not varies_within(x[list(term.columns)], starts).any():
            raise ValueError(
                f"{term.name} is constant within every environment, and a shape must show within "
                "them. Write a spline of fixed flexibility, cr(x, df=3, constraints='center')."
            )


def with_shapes(design: Design, shapes: Shapes) -> Design:
    names, terms = list(design.encoding.names), list(design.encoding.terms)
    for t, columns, shape in shapes.placed():
        if isinstance(shape, Product):
            pair = [terms[member] for member in shape.terms]
            factors = tuple(code for term in pair for code in term.factors)
            terms.append(Term(":".join(term.name for term in pair), factors, tuple(columns), []))
            names += [f"{names[i]}:{names[j]}" for i, j in shape.pairs.tolist()]
        else:
            terms[t] = replace(terms[t], columns=(*terms[t].columns, *columns))
            names += [f"{names[shape.column]}[bend {i + 1}]" for i in range(shape.width)]
    encoding = replace(design.encoding, names=names, terms=terms, shapes=shapes)
    return replace(design, x=shapes.extended(design.x) if shapes else design.x, encoding=encoding)
