"""Which terms may get a spline or an interaction, and the design expanded by those chosen."""

from dataclasses import replace

import numpy as np

from iqreg._columns import varies_within
from iqreg._shapes import Group, Product, Shapes, Smooth
from iqreg._typing import Floats, Ints
from iqreg.design.design import Design
from iqreg.design.encoding import Block, Encoding, Term
from iqreg.design.factors import Factor, Source


def linear_terms(encoding: Encoding) -> frozenset[int]:
    """The terms that are one numeric column."""
    return frozenset(
        t
        for t, term in enumerate(encoding.terms)
        if len(term.columns) == len(term.factors) == 1
        and encoding.factors[term.factors[0]].levels is None
    )


def flexible(design: Design) -> tuple[frozenset[int], frozenset[int]]:
    """With ``curves=True``, the terms that may get a spline, and those that may interact."""
    if not design.curves:
        return frozenset(), frozenset()
    encoding = design.encoding
    main_effects = {
        t: encoding.factors[term.factors[0]]
        for t, term in enumerate(encoding.terms)
        if len(term.factors) == 1
    }
    return linear_terms(encoding), frozenset(
        t for t, f in main_effects.items() if f.levels or f.width == 1
    )


def smooths(encoding: Encoding) -> tuple[Smooth, ...]:
    found = []
    for t, term in enumerate(encoding.own_terms):
        if (main := encoding.grouping(t)) is not None:
            columns, ((_, contrast),) = (
                list(encoding.terms[main].columns),
                encoding.terms[main].blocks[0],
            )
            assert contrast is not None, "a grouping is a factor"
            groups = [Group(columns, row) for row in contrast.tolist()]
            found += [Smooth(t, j, group) for j, group in zip(term.columns, groups, strict=False)]
        elif encoding.factors[term.factors[0]].smooth:
            found.append(Smooth(t, term.columns[0]))
    return tuple(found)


def _grouping(smooth: Factor, terms: list[tuple[str, ...]], source: Source) -> str:
    """The code of the factor that s(x, by=g) refers to: the formula's own, if it has one for g."""
    by = source.factor(str(smooth.by))
    value = source.evaluate(by, np.ones(len(source.frame), bool), learn=True)
    if not value.categorical and (value.data.ndim > 1 or value.data.nunique() > 2):
        raise ValueError(
            f"In {smooth.code}, by must give groups, and {by.code} is a number. For a curve at "
            f"each of its values write by=C({by.code}); "
            "mgcv's varying coefficients are not supported."
        )
    for (code,) in (term for term in terms if len(term) == 1 and by.is_its_column):
        if (
            (own := source.factor(code)).columns == by.columns
            and own.is_its_column
            and not own.bare
        ):
            return code
    return by.code if value.categorical else f"C({by.code})"


def with_groupings(terms: list[tuple[str, ...]], source: Source) -> list[tuple[str, ...]]:
    """Each s(x, by=g) as an interaction with g, which also gets a term for the groups' levels."""
    out = list(terms)
    for term in terms:
        for smooth in (f for code in term if (f := source.factor(code)).by):
            if len(term) > 1:
                raise ValueError(
                    f"{smooth.code} cannot be part of the interaction {':'.join(term)}."
                )
            code = _grouping(smooth, out, source)
            out = [(code,) if each == (smooth.by,) else each for each in out]
            place = out.index(term)
            out[place : place + 1] = [*[(code,)] * ((code,) not in out), (smooth.code, code)]
    return out


def with_a_line_per_group(encoding: Encoding) -> Encoding:
    """Whatever the factor's contrasts, s(x, by=g) has a column for each level, named by it."""
    names, terms = list(encoding.names), list(encoding.terms)
    for t, term in enumerate(terms):
        if encoding.grouping(t) is not None:
            smooth, by = term.factors
            levels = encoding.factors[by].levels or []
            block: Block = [(smooth, None), (by, np.eye(len(levels)))]
            terms[t] = Term(smooth, term.factors, term.columns, [block])
            for j, level in zip(term.columns, levels, strict=False):
                names[j] = f"{smooth}[{level}]"
    return replace(encoding, names=names, terms=terms)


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
            if len(term.factors) > 1 and not factor.by:
                raise ValueError(
                    f"{factor.code} cannot be part of the interaction {term.name}. For a curve per "
                    f"group write s(x, by=group); otherwise {spline}, or pass curves=True."
                )
            if factor.levels is not None or factor.width > 1:
                raise ValueError(f"{factor.code} needs one numeric column; drop the s().")
    if encoding.intercept < 0 and (curves or any(f.smooth for f in encoding.factors.values())):
        raise ValueError("Curves need an intercept in the formula, or a constant in exog.")


def check_smooths_vary(encoding: Encoding, x: Floats, starts: Ints) -> None:
    for term in (term for term in encoding.terms if encoding.factors[term.factors[0]].smooth):
        if len(starts) > 2 and not varies_within(x[list(term.columns)], starts).any():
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
