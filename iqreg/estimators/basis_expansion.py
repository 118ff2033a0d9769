"""Choice of the basis expansion, which precedes the selection of terms.

Given an effect of y, a linear cause can look nonlinear. So splines and products are selected given
all terms, and then again given those that a pilot fit by the default rule selects.
"""

from collections.abc import Sequence
from dataclasses import replace

from iqreg._shapes import Product, Shapes
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.curves.projection import systematic_sample
from iqreg.curves.shape_selection import FOR_FITTING, find_shapes
from iqreg.curves.smooths import with_smooths
from iqreg.curves.validation import prune_shapes
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_sample, needs_screening
from iqreg.search import Auto
from iqreg.search.screening import Screener

_MAX_PILOT_FITS = 2


def expand_basis(sample: Sample, terms: Terms, shapes: Shapes) -> tuple[Sample, Terms]:
    """The sample and terms with the shapes' columns added, and closed to further expansion."""
    columns, requires = list(terms.columns), list(terms.requires)
    for term, added, shape in shapes.placed():
        if isinstance(shape, Product):
            columns.append(())
            requires.append(frozenset(shape.terms))
        columns[term] += tuple(added)
    linear = {of_term[0] for of_term in columns if len(of_term) == 1}
    linear -= {j for product in shapes.products for j in product.pairs.ravel().tolist()}
    boundable = tuple(j for j in terms.boundable if j in linear)
    expanded = Terms(tuple(columns), tuple(requires), terms.keep, terms.intercept, boundable)
    expanded = replace(expanded, bend_columns=shapes.bend_columns, n_added=len(shapes.products))
    return replace(sample, x=shapes.extended(sample.x)).completed() if shapes else sample, expanded


def _merged(new: Shapes, old: Shapes, tested: TermSet) -> Shapes:
    """The new shapes, and the old ones of the terms that were not ``tested`` again."""
    bends = [*new.bends, *(bend for bend in old.bends if bend.term not in tested)]
    products = [*new.products, *(p for p in old.products if not tested.issuperset(p.terms))]
    return replace(
        new,
        bends=tuple(sorted(bends, key=lambda bend: bend.term)),
        products=tuple(sorted(products, key=lambda product: product.terms)),
    )


def choose_shapes(sample: Sample, terms: Terms, options: Options, taus: Sequence[float]) -> Shapes:
    """One choice for all ``taus``, so that their fits have the same columns."""
    if not (terms.may_bend or terms.may_multiply or terms.smooths):
        return Shapes(len(terms.columns), len(sample.x))
    sample = sample.without(options.set_aside or ())
    middle = min(taus, key=lambda tau: abs(tau - 0.5))
    pilot = replace(options, tau=middle, estimator="adaptive", gamma="auto", optimizer=Auto())
    pilot = replace(pilot, bandwidth=None, set_aside=options.set_aside and ())
    context, aside = terms.everything, list[int]()
    if needs_screening(sample, pilot):
        context = Screener(sample, terms).first()
    found = find_shapes(sample, terms, context, taus)[0]
    shapes = with_smooths(sample, terms, context, found, taus)
    some = systematic_sample(sample, FOR_FITTING.max_rows)
    for _ in range(0 if options.gamma == 0 else _MAX_PILOT_FITS):
        fit = fit_sample(*expand_basis(some, terms, shapes), pilot)
        if (fit.selected & terms.everything, fit.aside) == (context, aside):
            break
        context, aside, old = fit.selected & terms.everything, fit.aside, shapes
        new, tested = find_shapes(sample.without(aside), terms, context, taus)
        found = _merged(new, found, tested)
        shapes = with_smooths(sample.without(aside), terms, context, found, taus)
        if shapes.key == old.key:
            break
    pruned = prune_shapes(sample.without(aside), terms, context, found)
    if pruned.key == found.key:
        return shapes
    return with_smooths(sample.without(aside), terms, context, pruned, taus)
