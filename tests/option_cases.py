"""A model under any combination of options, and every figure that it reports."""

import pickle
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from helpers import build

COV_TYPES = ("nid", "kernel", "environments")
TAU, TAUS, TERMS, ODD = 0.43, [0.21, 0.43, 0.79], ["x", "g"], 2


def draw(options, sites=6, first=0):
    """A panel of 41 people. Site 2 follows another law, if it is to be set aside."""
    rng, (site, person) = np.random.default_rng(first), np.divmod(np.arange(sites * 41), 41)
    x, u = rng.normal(size=(2, len(site))) + 0.5 * rng.normal(size=(2, 41))[:, person]
    g = 1.0 * (rng.random(len(site)) < 0.5)
    y = rng.normal(2, 0.5, sites)[site] * x + g + u + 9 * (site == ODD) * ("aside" in options)
    y += x**2 * ("curves" in options)
    data = pd.DataFrame(rng.normal(size=(len(y), 130 if "screening" in options else 1)))
    weights, limit = rng.integers(1, 3, len(y)), np.inf
    if "censored" in options:
        limit = 2 * x + 2.5 + 9 * (site == ODD) * ("aside" in options) + rng.normal(0, 2, len(y))
        limit += x**2 * ("curves" in options)
    y, seen = np.minimum(y, limit), y < limit
    return data.add_prefix("idle").assign(
        y=y.round() if "rounded" in options else y,
        seen=seen,
        x=x,
        g=g,
        site=site + first,
        person=person,
        w=weights,
    )


class Case:
    def __init__(self, options, data):
        self.options, self.data, self.new = options, data, draw(options, 1, 50)
        self.precision = 3e-3 if "censored" in options else 2e-4  # a censored fit is iterated
        self.rows = pd.concat([self.new[:3], self.new[:3].assign(site=0)])
        self.fitting = {"max_terms": 2, "set_aside": [ODD] if "aside" in options else False}
        self.cov = {"cov_type": next((name for name in COV_TYPES if name in options), "local")}
        self.model = build(
            data,
            ("Surv(y, seen) ~ " if "censored" in options else "y ~ ")
            + " + ".join([*TERMS, *data.filter(like="idle")]),
            keep=TERMS,
            curves="curves" in options,
            weights="w" if "weights" in options else None,
            groups="person" if "groups" in options else None,
            env_intercepts="intercepts" in options,
        )

    def _stored(self, result):
        return pickle.loads(pickle.dumps(result)) if "loaded" in self.options else result

    @cached_property
    def fit(self):
        return self._stored(self.model.fit(TAU, **self.fitting, **self.cov))

    @cached_property
    def process(self):
        return self._stored(self.model.fit_process(TAUS, **self.fitting, **self.cov))

    @cached_property
    def pooled(self):
        return self.fit.heterogeneity().loc[TERMS]

    def adapted(self):
        if "censored" not in self.options:
            return self.fit.adapt(self.new).params
        with pytest.raises(ValueError, match="adapt cannot take a censored response"):
            self.fit.adapt(self.new)
        return 0.0

    def sites(self, table):
        return table.drop(ODD, errors="ignore") if "aside" in self.options else table


# What does not depend on how many independent rows there are.
ESTIMATES = {
    "params": lambda c: c.fit.params,
    "env_intercepts": lambda c: (
        0 if c.fit.env_intercepts is None else c.sites(c.fit.env_intercepts)
    ),
    "predict": lambda c: c.fit.predict(c.rows),
    "prsquared": lambda c: c.fit.prsquared,
    "diagnostics": lambda c: c.sites(c.fit.diagnostics())[["loss", "share_below"]],
    "env_effects": lambda c: c.fit.env_effects().loc[TERMS, "own"],
    "margins": lambda c: c.fit.margins()["effect"],
    "process.params": lambda c: c.process.params,
    "process.predict": lambda c: c.process.predict(c.rows),
}
# What copies of rows within their clusters must not shrink.
ERRORS = {
    "bse": lambda c: c.fit.bse[["Intercept", *TERMS]],
    "cov_params": lambda c: np.sqrt(np.diag(c.fit.cov_params().loc[TERMS, TERMS])),
    "conf_int": lambda c: np.diff(c.fit.conf_int().loc[TERMS]),
    "to_frame": lambda c: c.fit.to_frame()["std_err"].dropna(),
    "t_test": lambda c: c.fit.t_test("x = g").sd,
    "tvalues": lambda c: 1 / c.fit.tvalues["x"],
    "wald_test": lambda c: c.fit.wald_test("x, g").statistic ** -0.5,
    "f_test": lambda c: c.fit.f_test("x, g").statistic ** -0.5,
    "wald_test_terms": lambda c: c.fit.wald_test_terms().table.loc["x", "statistic"] ** -0.5,
    "get_prediction": lambda c: c.fit.get_prediction(c.rows).se_mean,
    "heterogeneity": lambda c: c.pooled["std_err"],
    "margins' errors": lambda c: c.fit.margins()["std_err"],
    "own errors": lambda c: c.fit.env_effects().loc[TERMS, "own_se"].mean(),
    "share errors": lambda c: c.sites(c.fit.diagnostics())["share_below_se"],
    "invariance_test": lambda c: c.fit.invariance_test().statistic ** -0.5,
    "process.bse": lambda c: c.process.bse[TERMS],
    "process.conf_int": lambda c: np.diff(c.process.conf_int().dropna()),
    "process.to_frame": lambda c: c.process.to_frame()["std_err"].dropna(),
    "process.test_equal": lambda c: (1 + c.process.test_equal("x").statistic) ** -0.5,
    "process.predict_interval": lambda c: np.diff(c.process.predict_interval(c.rows, 0.58)),
}
OTHERS = {
    "pvalues": lambda c: c.fit.pvalues[TERMS],
    "pooled_params": lambda c: c.fit.pooled_params,
    "df_model": lambda c: c.fit.df_model,
    "df_resid": lambda c: c.fit.df_resid,
    "drift": lambda c: c.fit.drift,
    "pooled_drift": lambda c: np.nan_to_num(c.fit.pooled_drift),
    "explain": lambda c: c.fit.explain()[["loss_change", "signal_pvalue"]].dropna(),
    "roles": lambda c: c.fit.roles().loc[TERMS, ["signal_pvalue", "varies_pvalue"]],
    "process.roles": lambda c: c.process.roles()["signal_pvalue"].dropna(),
    "tuning": lambda c: c.fit.tuning.query("chosen")[["loss", "pvalue"]],
    "variation": lambda c: c.pooled[["effect", "between_sd", "pvalue", "new_site_upper"]],
    "shrunken": lambda c: c.fit.env_effects().loc[TERMS, ["shrunken", "shrunken_se"]],
    "adapt": Case.adapted,
    "process.diagnostics": lambda c: c.process.diagnostics("x", by="g", bands=2)["share_below"],
    "cross_validate": lambda c: c.model.cross_validate(TAU, folds=2, **c.fitting).overall,
}
BY_ROW_ORDER = {"bootstrap": lambda c: c.fit.bootstrap(2).params[TERMS]}
EVERYTHING = ESTIMATES | ERRORS | OTHERS
