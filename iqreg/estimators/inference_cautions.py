"""Warnings about data on which standard errors and tests are unreliable."""

from collections.abc import Iterator

import numpy as np

from iqreg._typing import Ints
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable
from iqreg.core.quantiles import SMALLEST_SCALE, thinned
from iqreg.core.sample import Sample
from iqreg.estimators.fit import Fit
from iqreg.estimators.record import Caution, Names
from iqreg.inference.density import density_design_effect
from iqreg.inference.influence import wild_values

_FEW_CLUSTERS = 30
_MASS_POINT = 0.05
_HANDFUL = 4  # rows expected on the rarer side of the quantile
_FEW_ROWS = 20  # under this a level's own noise scale is too uncertain, at any quantile
_SMALL_SITES = 5  # rows expected on the rarer side, per environment


def _rare(fit: Fit, names: Names, groups: dict[int, Ints]) -> Iterator[str]:
    sample, tau, rare = fit.submodels.sample, fit.options.tau, []
    for term, codes in groups.items():
        table = np.zeros((sample.n_env if sample.env_intercepts else 1, int(codes.max()) + 1))
        np.add.at(table, (sample.env * sample.env_intercepts, codes), 1)
        # A level is informed only where there are other rows to compare it with.
        counts = np.minimum(table, table.sum(axis=1, keepdims=True) - table).sum(axis=0)
        if codes.any() and (fewest := int(counts.min())) < max(
            _HANDFUL / min(tau, 1 - tau), _FEW_ROWS
        ):
            rare.append(f"{names.terms[term]!r} ({fewest} rows)")
    if rare:
        yield (
            f"A coefficient of {', '.join(rare[:6])} rests on too few rows for the {tau:g} "
            "quantile, so its standard error and p-value are unreliable. Merge the rare level "
            "with another, or leave the term out."
        )


def mass_point_at(sample: Sample, tau: float) -> str | None:
    """A sentence on it, if the response's own quantile is a value that many rows share."""
    value = np.quantile(thinned(sample.y, 50_000), tau, method="nearest")
    if (tied := int(np.sum(sample.y == value))) < max(5, _MASS_POINT * len(sample.y)):
        return None
    share = tied / len(sample.y)
    return (
        f"tau = {tau:g} falls on a mass point: {share:.0%} of the responses equal {value + 0.0:g}."
    )


def _ties(fit: Fit, names: Names, groups: dict[int, Ints]) -> Iterator[str]:
    sample, tau, residuals = fit.submodels.sample, fit.options.tau, fit.residuals()
    advice = "Standard errors and tests assume a continuous response there. Choose another tau."
    if sample.response.allows_for_ties:
        advice = (
            "Errors and tests allow for that, but the coefficients can stick at whole steps of "
            "the response."
        ) + " heterogeneity() has averages that do not." * (sample.n_env > 1)
    if tied := mass_point_at(sample, tau):
        yield f"{tied} {advice}"
        return
    size = np.abs(thinned(residuals, 50_000))
    if np.median(size) <= 100 * SMALLEST_SCALE * fit.submodels.scaled().y_scale:
        yield (
            "The fit is perfect on most rows, so standard errors and tests mean nothing. Check "
            "whether a predictor is computed from the response."
        )
        return
    on_fit, least = residuals == 0, 5 + len(fit.submodels.terms.support(fit.terms))
    if on_fit.sum() < least + sample.env_intercepts * sample.n_env:
        return
    worst, where = _MASS_POINT, ""
    places = {f"one level of {names.terms[term]!r}": codes for term, codes in groups.items()}
    for place, codes in {
        "the table": 0 * sample.env,
        **places,
        "one environment": sample.env,
    }.items():
        # Any fit passes through a row per coefficient.
        counts = np.bincount(codes, on_fit)
        enough = counts >= least + sample.env_intercepts * sample.n_env * (
            place != "one environment"
        )
        share = np.max(counts * enough / np.maximum(np.bincount(codes), 1))
        if share >= worst * (1.5 if where else 1):
            worst, where = share, place
    if where:
        yield (
            f"tau = {tau:g} falls on a mass point: in {where}, {worst:.0%} of the rows lie "
            f"exactly on the fit. {advice}"
        )


def _scarcity(fit: Fit) -> Iterator[str]:
    sample, tau = fit.submodels.sample, fit.options.tau
    k = len(fit.submodels.terms.support(fit.terms))
    copies = density_design_effect(sample, fit.residuals(), tau)
    beyond = sample.effective_size / copies * min(tau, 1 - tau)
    if beyond < max(10, 2 * k):
        yield (
            f"Only about {beyond:.0f} rows lie beyond the {tau:g} quantile, for {k} coefficients, "
            "so standard errors and tests are unreliable. Use more rows, fewer terms or a tau "
            "nearer 0.5."
        )
    if (
        sample.env_intercepts
        and fit.options.cov_type in ("nid", "kernel")
        and beyond < _SMALL_SITES * sample.n_env
    ):
        yield (
            f"cov_type={fit.options.cov_type!r} is unreliable with an intercept for each of so "
            "many small environments. Use the default, 'local'."
        )
    if sample.units.cells is None:
        return
    if sample.units.n_clusters < max(_FEW_CLUSTERS, 2 * k):
        yield (
            f"There are only {sample.units.n_clusters} clusters, for {k} coefficients. With so "
            "few, cluster-robust errors are too small and the invariance test can barely reject. "
            "Use finer clusters if they are independent."
        )
    elif (typical := np.median(sample.units.per_env)) <= k:
        yield (
            f"A typical environment has {typical:.0f} of the clusters, and {k} moments to test. "
            "With more moments than clusters, a difference between environments cannot be told "
            "from one between clusters, and the invariance test is blind. Use finer clusters if "
            "they are independent, or the clusters as environments."
        )


def _unidentified(fit: Fit, names: Names) -> Iterator[str]:
    lost = np.flatnonzero(not_estimable(np.eye(len(names.columns)), fit.aliased())).tolist()
    if lost:
        yield (
            f"Without the environments that are set aside, the data cannot tell the coefficient "
            f"of {listing(names.columns[j] for j in lost)}. It has no standard error, and rows "
            "that depend on it get no prediction. Merge or leave out what occurs only there, or "
            "pass set_aside=False."
        )


def _wild(fit: Fit, names: Names) -> Iterator[str]:
    for j, count, value, errors in wild_values(fit.whole):
        rows = "one row" if count == 1 else f"{count} rows"
        yield (
            f"Column {names.columns[j]!r} has a wild value in {rows}, up to {value:.4g}. That "
            f"moves its coefficient by {errors:.0f} standard errors, and can change any term's "
            "role. If it is a code for a missing value, set it to NaN; else transform the column."
        )


def inference_cautions(fit: Fit, names: Names) -> list[Caution]:
    sample, columns = fit.submodels.sample, fit.submodel().columns_of
    found = {t: sample.level_codes(columns[t]) for t in sorted(fit.terms) if columns[t]}
    groups = {t: codes for t, codes in found.items() if codes is not None}
    texts = [*_ties(fit, names, groups), *_rare(fit, names, groups), *_scarcity(fit)]
    warnings = [Caution("InferenceWarning", t) for t in (*_unidentified(fit, names), *texts)]
    warnings += [Caution("DataWarning", text) for text in _wild(fit, names)]
    return warnings + [Caution("method", text) for text in sample.response.notes()]
