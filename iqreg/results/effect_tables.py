"""From a design and a treatment to the tables of its effect."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable
from iqreg.core.sample import Sample
from iqreg.design.curves import with_shapes
from iqreg.design.treatment import PER_UNIT, Moderator, Treatment
from iqreg.estimators.basis_expansion import choose_shapes
from iqreg.estimators.censoring_cautions import censored_in, estimable, short_groups
from iqreg.estimators.options import Options
from iqreg.inference import meta
from iqreg.inference.follow_up import follow_up
from iqreg.inference.submodels import Submodel
from iqreg.report.view import EffectView
from iqreg.results.fit_tables import data_view
from iqreg.results.specification import NumericDesign
from iqreg.studies import effect, effect_inference

TESTS = ["no effect", "same at every tau", "same at every site", "no effect here"]
_FEW_SITES, _MASS_POINT, _FEW_BEYOND = 5, 0.05, 10


def _with_curves(numeric: NumericDesign, term: int, taus: Sequence[float]) -> NumericDesign:
    """The design with splines and interactions chosen for the covariates, not the treatment."""
    if (terms := numeric.flexible) is None:
        return numeric
    terms = replace(
        terms, may_bend=terms.may_bend - {term}, may_multiply=terms.may_multiply - {term}
    )
    options = Options.checked(taus[0], gamma=0)
    sample = replace(numeric.sample, env_intercepts=True)
    return NumericDesign(with_shapes(numeric.design, choose_shapes(sample, terms, options, taus)))


def _reached(
    numeric: NumericDesign, treatment: Treatment, fits: Sequence[Submodel]
) -> tuple[list[tuple[Submodel, ...]], list[str]]:
    """By contrast, the fits at which censoring leaves it estimable; and what to warn of."""
    contrasts = np.zeros((len(treatment.contrasts), len(numeric.sample.x)))
    contrasts[:, list(numeric.terms.columns[treatment.term])] = treatment.contrasts
    lost, warnings, counts = np.zeros((len(contrasts), len(fits)), bool), [], []
    for i, fit in enumerate(fits):
        found = follow_up(fit)
        lost[:, i] = not_estimable(contrasts, found.null_space)
        lost[:, i] |= treatment.by_site and bool(found.table or found.environments)
        if lost[:, i].any():
            found = found if treatment.by_site else found._replace(environments=())
            cause = censored_in(fit.tau, short_groups(found, fit.sample, numeric.all_names))
            labels = listing(compress(treatment.labels, lost[:, i]))
            warnings.append(f"{cause} So {labels} has no estimate there.")
        if found.environments and not lost[:, i].all():
            counts.append(f"{len(found.environments)} at tau = {fit.tau:g}")
    if counts:
        warnings.append(
            f"In some sites the quantile is censored, and so not estimable: {', '.join(counts)}. "
            "They have no effect of their own, and weigh less in the average."
        )
    return [tuple(compress(fits, ~row)) for row in lost], warnings


def _estimates(
    numeric: NumericDesign, treatment: Treatment, taus: Sequence[float]
) -> tuple[list[effect.ContrastEstimates | None], list[str]]:
    """Each contrast at the quantiles that the follow-up reaches, and warnings of the others."""
    sample = numeric.sample
    if len(sample.y) < 2 * len(sample.x) + sample.n_env:
        raise ValueError(
            f"effect keeps all {len(sample.x):,} columns and gives {sample.n_env:,} environments a "
            f"level each, and {len(sample.y):,} rows are too few for that. Leave adjusters out."
        )
    if treatment.by_site and sample.units.crossed:
        raise ValueError(
            f"{treatment.name} is constant within environments, so they are the units, but groups "
            "cut across them. Pass as env the units that the treatment was assigned to."
        )
    study = effect.between_sites if treatment.by_site else effect.within_sites
    taus, dropped = estimable(sample, taus)
    fits = effect.full_fits(sample, numeric.terms, taus)
    reached, warnings = _reached(numeric, treatment, fits)
    if not any(reached):
        raise ValueError(f"The effect of {treatment.name} is not estimable. {warnings[0]}")
    studies = {
        own: study(sample, numeric.terms, treatment.term, treatment.contrasts, own)
        for own in set(reached)
        if own
    }
    by_contrast = [studies[own][i] if own else None for i, own in enumerate(reached)]
    if not any(by_contrast):
        cause = (
            "there are too few environments, or other terms that are constant within them "
            "determine it"
            if treatment.by_site
            else "it must vary within at least two environments, apart from the other terms"
        )
        raise ValueError(f"The effect of {treatment.name} cannot be told: {cause}.")
    return by_contrast, [*(caution.message for caution in dropped), *warnings]


def _warnings(sample: Sample, taus: Sequence[float], sites: int) -> Iterator[str]:
    if sites < _FEW_SITES:
        yield f"Only {sites} environments inform the effect, so they say little of other sites."
    needed = max(_FEW_BEYOND, 2 * len(sample.x))
    if far := [t for t in taus if sample.effective_size * min(t, 1 - t) < needed]:
        yield f"Too few rows lie beyond tau = {listing(far)} for reliable errors. Stay nearer 0.5."
    values = np.quantile(sample.y, taus, method="nearest")
    shares = [np.mean(sample.y == value) * (np.sum(sample.y == value) >= 5) for value in values]
    if not sample.response.allows_for_ties and (
        tied := [t for t, s in zip(taus, shares, strict=True) if s >= _MASS_POINT]
    ):
        yield (
            f"tau = {listing(tied)} falls on a mass point of the response, where errors and tests "
            "do not hold. Choose other quantiles."
        )


def _sites(
    estimates: effect.ContrastEstimates, i: int, row: effect_inference.Row, within: bool
) -> Floats:
    """(environments, 5): weight, site-specific estimate and BLUP, the last two with errors."""
    sites, out = estimates.sites[i], np.full((len(estimates.informative), 5), np.nan)
    pooled = meta.RandomEffects(row.effect, row.std_err, between_sd=row.between_sd)
    weights, fitted = estimates.weights[i], np.where(estimates.has_own_fit[i], 1.0, np.nan)
    out[:, 0] = 0.0
    out[estimates.informative, :3] = np.transpose(
        [weights / weights.sum(), sites.values * fitted, np.sqrt(sites.variances) * fitted]
    )
    if within and not estimates.has_between_variance:
        out[:, 2] = np.nan
    elif within:
        out[estimates.informative, 3:] = np.transpose(meta.blup(sites, pooled))
    return out


def _by_moderator(
    estimates: effect.ContrastEstimates, moderator: Moderator, alpha: float
) -> pd.DataFrame:
    by_tau = effect_inference.moderation(estimates, moderator.columns, not moderator.levels)
    rows = [
        (each.value, each.error, *each.limits(alpha), *at_tau[1:])
        for at_tau in by_tau
        for each in at_tau.effects
    ]
    index = pd.MultiIndex.from_product(
        [estimates.taus, moderator.levels or [PER_UNIT]], names=["tau", "level"]
    )
    columns = ["effect", "std_err", "lower", "upper", *effect_inference.Moderation._fields[1:]]
    return pd.DataFrame(rows, index, columns)


def _stacked(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Indexed by tau, then contrast, then the parts' further levels."""
    table = pd.concat(parts, names=["contrast"]).swaplevel(0, 1)
    return table.iloc[np.argsort(table.index.get_level_values(0), kind="stable")]


def effect_view(
    numeric: NumericDesign,
    treatment: Treatment,
    taus: Sequence[float],
    moderator: Moderator | None,
    alpha: float,
) -> EffectView:
    if moderator and treatment.by_site:
        raise ValueError(
            f"by explains how the effect varies between environments, which cannot be seen when "
            f"{treatment.name} is constant within them. Leave by out."
        )
    data = replace(data_view(numeric), env_intercepts=False)
    adjusters = numeric.names(numeric.terms.everything - {treatment.term})
    numeric, index = _with_curves(numeric, treatment.term, taus), pd.Index(taus, name="tau")
    by_contrast, warnings = _estimates(numeric, treatment, taus)
    tables, tests, sites, moderation, sample = {}, {}, {}, {}, numeric.sample
    for label, estimates in zip(treatment.labels, by_contrast, strict=True):
        own = pd.Index(estimates.taus, name="tau") if estimates else index
        rows = (
            effect_inference.effect_rows(estimates, alpha)
            if estimates
            else [effect_inference.Row()] * len(taus)
        )
        tables[label] = (
            pd.DataFrame(rows, own)
            .reindex(index)
            .assign(sites=index.isin(own) * (int(estimates.informative.sum()) if estimates else 0))
        )
        tests[label] = (
            effect_inference.effect_tests(estimates, rows) if estimates else (np.nan,) * len(TESTS)
        )
        if estimates:
            sites[label] = pd.DataFrame(
                np.vstack(
                    [_sites(estimates, i, row, not treatment.by_site) for i, row in enumerate(rows)]
                ),
                pd.MultiIndex.from_product(
                    [own, numeric.env_index], names=["tau", numeric.env_index.name]
                ),
                ["weight", "own", "own_se", "shrunken", "shrunken_se"],
            )
        if estimates and moderator:
            moderation[label] = _by_moderator(estimates, moderator, alpha)
    table = _stacked(tables)
    return EffectView(
        data=data,
        treatment=treatment.name,
        levels=treatment.levels,
        adjusters=adjusters,
        alpha=alpha,
        table=table,
        tests=pd.DataFrame(tests, TESTS).T.rename_axis("contrast"),
        sites=_stacked(sites),
        trait=moderator.name if moderator else None,
        by=_stacked(moderation) if moderation else None,
        arms=treatment.arms,
        step=sample.response.step,
        warnings=[
            *warnings,
            *_warnings(sample, taus, int(table["sites"][table["sites"] > 0].min())),
        ],
    )
