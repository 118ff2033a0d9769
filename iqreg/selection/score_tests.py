"""Score tests, which spare a refit wherever their answer is beyond doubt.

They rest on the quadratic approximations of the search. Those take the rows as independent and
exact, so any other sample is always refitted.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.terms import TermSet
from iqreg.inference.heteroscedasticity import scale_variation, winsorised
from iqreg.inference.submodels import Submodel
from iqreg.selection.selector import Selector

_QUIET, _CERTAIN = 0.03, 1e-8  # p-values
_MARGIN = 2.0  # the factor by which a drift or a variation of scale must clear its threshold
_ROWS_PER_COLUMN = 10  # in the smallest environment


def _apply(selector: Selector) -> bool:
    sample = selector.submodels.sample
    plain = sample.units.cells is None and not (sample.partial or sample.response.imputed.any())
    return bool(plain and sample.effective_sizes.min() >= _ROWS_PER_COLUMN * len(sample.x))


def _pvalues(selector: Selector, terms: TermSet, larger: Sequence[TermSet]) -> Floats:
    """(approximations, 2, sets): of the added terms' effect, and of the rise in heterogeneity."""
    search, submodels = selector.search, selector.submodels
    masks, sample, out = search.masks([terms, *larger]), submodels.sample, []
    columns = masks @ [len(own) for own in submodels.terms.columns]
    df = (sample.n_env - 1) * (columns + (sample.intercept >= 0) - sample.env_intercepts)
    overdispersion = submodels.fit(terms).test().dispersion
    for approximation in search.approximations(terms):
        wald, dispersions = approximation.additions(masks[0], masks[1:])
        rise = dispersions[1:] * df[1:] - dispersions[0] * df[0]
        statistics = np.maximum([wald, rise], 0) / overdispersion
        out.append(chdtrc([columns[1:] - columns[0], df[1:] - df[0]], statistics))
    return np.array(out)


def clear_additions(selector: Selector, terms: TermSet) -> tuple[TermSet, TermSet]:
    """The left-out terms that surely change nothing, and those that surely break invariance."""
    layout = selector.submodels.terms
    others = np.array([t for t in sorted(layout.everything - terms) if layout.requires[t] <= terms])
    if not (len(others) and _apply(selector)):
        return frozenset(), frozenset()
    pvalues = _pvalues(selector, terms, [terms | {t} for t in others.tolist()])
    quiet, breaking = (pvalues[0] > _QUIET).all(axis=0), (pvalues[:, 1] < _CERTAIN).all(axis=0)
    return frozenset(others[quiet].tolist()), frozenset(others[breaking].tolist())


def jointly_quiet(selector: Selector, terms: TermSet, larger: TermSet) -> bool:
    """Whether the terms that the ``larger`` set adds surely have no effect together."""
    return _apply(selector) and bool(_pvalues(selector, terms, [larger])[0, 0, 0] > _QUIET)


def _scale_variation_without(fit: Submodel, columns: Ints) -> float:
    """On just these of the fit's columns, which stand in for the others by least squares."""
    scaled, beta = fit.scaled, fit.beta.copy()
    gram = np.tensordot(scaled.data.omega, scaled.gram(fit.columns), 1)
    kept = np.isin(fit.columns, columns)
    root = inverse_roots(gram[None, kept][:, :, kept])[0]
    beta[fit.columns] = 0.0
    beta[columns] = root @ gram[kept] @ fit.beta[fit.columns] @ root
    residuals = winsorised(fit.sample, scaled.residuals(beta), fit.tau)
    return scale_variation(scaled, columns, residuals)


def clear_needs(selector: Selector, terms: TermSet, among: Sequence[int]) -> dict[int, bool]:
    """`Rule.needs`, for those of these terms that pass or fail it by a wide margin."""
    if not (among and _apply(selector)) or selector.submodels.sample.env_intercepts:
        return {}
    search, rule, fit = selector.search, selector.rule, selector.submodels.fit(terms)
    smaller, found = [rule.terms.excluding(terms, t) for t in among], {}
    sets = [each.statistics(search.masks(smaller)) for each in search.approximations(terms)]
    noise = 2 * rule.constants.drift_sds * sets[0].drift_ratio_sd
    drifts = np.array([each.drift_ratio for each in sets]) / rule.least_rival_drift(terms)
    for i, term in enumerate(among):
        if drifts[:, i].min() > _MARGIN and sets[0].drift_ratio[i] > _MARGIN * noise[i]:
            found[term] = True
            continue
        scales = rule.has_equal_scales(terms) and (
            _scale_variation_without(fit, rule.terms.support(smaller[i]))
            / rule.constants.null_scale_variation
        )
        if scales > _MARGIN or max(scales, *drifts[:, i]) < 1 / _MARGIN:
            found[term] = bool(scales > _MARGIN)
    return found
