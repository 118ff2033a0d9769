"""From a design and a treatment to the tables of its effect."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg._validation import listing
from iqreg.design.curves import with_shapes
from iqreg.design.treatment import PER_UNIT, Moderator, Treatment
from iqreg.estimators.basis_expansion import choose_shapes
from iqreg.estimators.options import Options
from iqreg.inference import meta
from iqreg.report.view import EffectView
from iqreg.results.effect_at_quantiles import at_quantiles
from iqreg.results.effect_at_thresholds import COLUMNS, at_thresholds
from iqreg.results.effect_parts import ContrastParts, EffectParts
from iqreg.results.fit_tables import data_view
from iqreg.results.specification import NumericDesign
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.effect_inference import Moderation, Row, effect_rows, effect_tests, moderation

TESTS = ["no effect", "same at every tau", "same at every site", "no effect here"]
_SITES = ["weight", "own", "own_se", "shrunken", "shrunken_se"]
_FEW_SITES, _FEW_CLUSTERS = 5, 30


def _with_curves(numeric: NumericDesign, term: int, taus: Sequence[float]) -> NumericDesign:
    """The design with splines and interactions chosen for the covariates, not the treatment."""
    if (terms := numeric.flexible) is None:
        return numeric
    terms = terms.with_shapes_for(terms.everything - {term})
    options = Options.checked(taus[0], gamma=0)
    sample = replace(numeric.sample, env_intercepts=True)
    return NumericDesign(with_shapes(numeric.design, choose_shapes(sample, terms, options, taus)))


def _trial(numeric: NumericDesign, treatment: Treatment) -> Trial:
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
    return Trial(
        sample, numeric.terms, treatment.term, treatment.points, treatment.arms, treatment.by_site
    )


def _sites(estimates: ContrastEstimates, i: int, row: Row, within: bool, limit: float) -> Floats:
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
    if within:
        out[:, [1, 3]] = np.clip(out[:, [1, 3]], -limit, limit)
    elif limit < np.inf:  # a site's own probability
        out[:, 1] = np.clip(out[:, 1], 0, 1)
    return out


def _by_moderator(
    part: ContrastParts, moderator: Moderator, limit: float, alpha: float
) -> pd.DataFrame:
    assert part.estimates is not None
    limit = limit if moderator.levels else np.inf
    rows = []
    for found in moderation(part.estimates, moderator.columns, not moderator.levels):
        for each in found.effects:
            value, lower, upper = np.clip([each.value, *each.limits(alpha)], -limit, limit)
            rows.append((value, each.error, lower, upper, *found[1:]))
    levels = moderator.levels or [PER_UNIT]
    index = pd.MultiIndex.from_product([part.positions, levels], names=[None, "level"])
    columns = ["effect", "std_err", "lower", "upper", *Moderation._fields[1:]]
    return pd.DataFrame(rows, index, columns)


def _stacked(tables: dict[str, pd.DataFrame], found: EffectParts) -> pd.DataFrame:
    """Indexed by position, then contrast, then the tables' further levels."""
    table = pd.concat(tables, names=["contrast"]).swaplevel(0, 1)
    table = table.iloc[np.argsort(table.index.get_level_values(0), kind="stable")]
    labels = dict(zip(found.positions, found.labels, strict=True))
    table = table.rename(index=labels, level=0)
    return table.rename_axis([found.name, *table.index.names[1:]])


def _table(part: ContrastParts, rows: Sequence[Row], found: EffectParts) -> pd.DataFrame:
    n = int(part.estimates.informative.sum()) if part.estimates else 0
    known = {at: (row, n) for at, row in zip(part.positions, rows, strict=False)} | part.direct
    all_rows, sites = zip(*(known.get(at, (Row(), 0)) for at in found.positions), strict=True)
    table = pd.DataFrame([row.within(found.limit) for row in all_rows], found.positions)
    table = table.assign(sites=sites)
    if found.name == "tau":
        return table
    return table.join(pd.DataFrame(part.columns, COLUMNS, found.positions, dtype=float).T)


def _not_estimable(
    treatment: Treatment, found: EffectParts, moderator: Moderator | None, by: pd.DataFrame | None
) -> Iterator[str]:
    parts = zip(treatment.labels, found.contrasts, strict=True)
    if lost := [label for label, part in parts if not part.estimates and part.positions]:
        yield (
            f"{listing(lost)} has no estimate, since under two environments can tell it apart "
            "from the other terms."
        )
    if moderator and by is not None and by["effect"].hasnans:
        empty = by.index[by["effect"].isna()].droplevel(0).unique()
        names = [level + f" (for {label})" * (len(treatment.labels) > 1) for label, level in empty]
        yield (
            f"By {moderator.name}, {listing(names)} has no estimate: too few of its sites have "
            "both arms."
        )


def effect_view(
    numeric: NumericDesign,
    treatment: Treatment,
    positions: list[float],
    moderator: Moderator | None,
    alpha: float,
    *,
    thresholds: bool,
) -> EffectView:
    """The ``positions`` are quantiles, unless they are ``thresholds``."""
    if moderator and treatment.by_site:
        raise ValueError(
            f"by explains how the effect varies between environments, which cannot be seen when "
            f"{treatment.name} is constant within them. Leave by out."
        )
    data, sample = replace(data_view(numeric), env_intercepts=False), numeric.sample
    adjusters = numeric.names(numeric.terms.everything - {treatment.term})
    numeric = _with_curves(numeric, treatment.term, [0.25, 0.5, 0.75] if thresholds else positions)
    trial = _trial(numeric, treatment)
    if thresholds:
        found = at_thresholds(treatment, trial, positions, numeric.design.scale, alpha)
    else:
        found = at_quantiles(numeric, treatment, trial, positions, alpha)
    tables, tests, sites, subgroups = {}, {}, {}, {}
    for i, (label, part) in enumerate(zip(treatment.labels, found.contrasts, strict=True)):
        if part.estimates and trial.rows_per_arm(i) < 2:  # as with pairs
            part.estimates = part.estimates.without_between_variance()
        rows = effect_rows(part.estimates, alpha) if part.estimates else []
        tables[label], tests[label] = _table(part, rows, found), (np.nan,) * len(TESTS)
        own = [np.empty((0, len(_SITES)))]
        if part.estimates:
            tests[label] = effect_tests(part.estimates, rows)
            own = [
                _sites(part.estimates, j, row, not trial.by_site, found.limit)
                for j, row in enumerate(rows)
            ]
        index = [pd.Index(part.positions[: len(rows)], float), numeric.env_index]
        sites[label] = pd.DataFrame(np.vstack(own), pd.MultiIndex.from_product(index), _SITES)
        if part.estimates and moderator:
            subgroups[label] = _by_moderator(part, moderator, found.limit, alpha)
    table, by = _stacked(tables, found), _stacked(subgroups, found) if subgroups else None
    found.warnings += _not_estimable(treatment, found, moderator, by)
    if data.n_env == 1 and (data.n_clusters or np.inf) < _FEW_CLUSTERS:
        found.warnings.append(
            f"With only {data.n_clusters} clusters these errors are too small. Pass the clusters "
            "as env instead, which allows for their number."
        )
    if data.n_env > 1 and (fewest := table["sites"][table["sites"] > 0].min()) < _FEW_SITES:
        found.warnings.append(
            f"Only {fewest} environments inform the effect, so they say little of other sites."
        )
    first = sample.starts[:-1]
    arms = trial.arms[first] if treatment.levels else sample.x[trial.columns[0], first]
    names = [name.replace("tau", "threshold") if thresholds else name for name in TESTS]
    return EffectView(
        data=data,
        treatment=treatment.name,
        levels=treatment.levels,
        adjusters=adjusters,
        alpha=alpha,
        table=table,
        tests=pd.DataFrame(tests, names).T.rename_axis("contrast"),
        sites=_stacked(sites, found),
        trait=moderator.name if moderator else None,
        by=by,
        arms=arms.astype(float) if trial.by_site else None,
        step=None if thresholds or sample.few_values is not None else sample.response.step,
        on_mass_point=np.array([at in p.direct for at in positions for p in found.contrasts]),
        warnings=found.warnings,
        notes=found.notes,
    )
