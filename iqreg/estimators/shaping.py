"""Choosing the shapes of the terms, before the fit that chooses among them.

A shape depends on the other terms: beside an effect of y, a straight cause can bend. So shapes
are found beside all terms, and then again beside those that the default rule selects with them.
"""

from collections.abc import Sequence
from dataclasses import replace

from iqreg._shapes import Product, Shapes
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves.finding import FULL, find_shapes
from iqreg.curves.holding import holding
from iqreg.curves.space import some_rows
from iqreg.estimators.fitting import fit_sample, needs_screening
from iqreg.estimators.options import Options
from iqreg.search import Auto
from iqreg.search.screening import Screener

_ROUNDS = 2


def shaped(sample: Sample, terms: Terms, shapes: Shapes) -> tuple[Sample, Terms]:
    """With the shapes' columns, and nothing left to bend."""
    columns, requires = list(terms.columns), list(terms.requires)
    for term, own, shape in shapes.placed():
        if isinstance(shape, Product):
            columns.append(())
            requires.append(frozenset(shape.terms))
        columns[term] += tuple(own)
    alone = {own[0] for t, own in enumerate(columns) if len(own) == 1}
    alone -= {j for product in shapes.products for j in product.pairs.ravel().tolist()}
    boundable = tuple(j for j in terms.boundable if j in alone)
    wider = Terms(
        tuple(columns),
        tuple(requires),
        terms.keep,
        terms.intercept,
        boundable,
        n_added=len(shapes.products),
    )
    return replace(sample, x=shapes.extended(sample.x)) if shapes else sample, wider


def _merged(new: Shapes, old: Shapes, judged: TermSet) -> Shapes:
    """The new shapes, and the old ones of the terms that could not be ``judged`` again."""
    bends = [*new.bends, *(bend for bend in old.bends if bend.term not in judged)]
    products = [*new.products, *(p for p in old.products if not judged.issuperset(p.terms))]
    return replace(
        new,
        bends=tuple(sorted(bends, key=lambda bend: bend.term)),
        products=tuple(sorted(products, key=lambda product: product.terms)),
    )


def choose_shapes(sample: Sample, terms: Terms, options: Options, taus: Sequence[float]) -> Shapes:
    """One choice for all ``taus``, so that their fits have the same columns."""
    if not (terms.may_bend or terms.may_multiply):
        return Shapes(len(terms.columns), len(sample.x))
    sample, middle = sample.without(options.set_aside or ()), min(taus, key=lambda t: abs(t - 0.5))
    pilot = replace(options, tau=middle, estimator="adaptive", gamma="auto", optimizer=Auto())
    pilot = replace(pilot, bandwidth=None, set_aside=options.set_aside and ())
    context, aside = terms.everything, list[int]()
    if needs_screening(sample, pilot):
        context = Screener(sample, terms).first()
    shapes = find_shapes(sample, terms, context, taus)[0]
    some = some_rows(sample, FULL.rows)
    for _ in range(0 if options.gamma == 0 else _ROUNDS):
        fit = fit_sample(*shaped(some, terms, shapes), pilot)
        if (fit.selected & terms.everything, fit.aside) == (context, aside):
            break
        context, aside, old = fit.selected & terms.everything, fit.aside, shapes
        new, judged = find_shapes(sample.without(aside), terms, context, taus)
        if (shapes := _merged(new, old, judged)).key == old.key:
            break
    return holding(sample.without(aside), terms, context, shapes)
