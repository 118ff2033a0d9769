"""Calibration on rounded responses, size-scaled noise, small sites and panels."""

import numpy as np
import pandas as pd
from common import arguments, replicate, show
from scipy import special

from iqreg import InvariantQuantReg

TAUS = (0.1, 0.5, 0.9)


def sites(count, rows):
    return np.repeat(np.arange(count), rows)


def jittered(mean, sd, tau):
    """The quantile of a rounded normal plus uniform noise."""
    edges = np.arange(-20, 20) + 0.5
    return np.interp(tau, special.ndtr((edges - mean) / sd), edges)


def trial(count, rows, treated, noise, coarsen=None, effect=1.0, levels=1.0):
    """x is a treatment with the same effect everywhere."""

    def draw(rng, tau):
        site = sites(count, rows)
        x, u = 1.0 * (rng.random(len(site)) < treated), rng.standard_normal(len(site))
        y = 10 + levels * rng.standard_normal(count)[site] + effect * x + noise(u)
        data = {"y": y if coarsen is None else coarsen(y), "x": x, "site": site}
        truth = effect
        if coarsen and not levels:  # all sites lie alike between the whole numbers
            truth = jittered(effect, noise(1), tau) - jittered(0, noise(1), tau)
        return "y ~ x", data, {"env_intercepts": count > 3}, truth

    return draw


def rounded_slope(slope, step):
    def draw(rng, tau):
        x, z, u = rng.standard_normal((3, 1500))
        y = step * np.round((slope * (x + z) + u) / step)
        return "y ~ x + z", {"y": y, "x": x, "z": z, "site": sites(3, 500)}, {}, slope

    return draw


def log_days(rng, tau):
    x, u = 1.0 * (rng.random(2000) < 0.5), rng.standard_normal(2000)
    days = np.maximum(np.round(np.exp(2 + 0.2 * x + 0.5 * u)), 1)
    return "np.log(y) ~ x", {"y": days, "x": x, "site": sites(4, 500)}, {}, 0.2


def size_scaled(sizes, count=4, rows=500, floor=0.0, target="x"):
    """The noise is 0.3 times x, plus a floor."""

    def draw(rng, tau):
        site = sites(count, rows)
        x, (z, u) = sizes(rng, len(site)), rng.standard_normal((2, len(site)))
        y = x + z + (floor + 0.3 * x) * u + (count > 4) * rng.standard_normal(count)[site]
        data, truth = {"y": y, "x": x, "z": z, "site": site}, 1 + 0.3 * special.ndtri(tau)
        if target == "z":
            data, truth = data | {"x": z, "z": x}, 1.0
        return "y ~ x + z", data, {"env_intercepts": count > 4}, truth

    return draw


def two_sizes(rng, tau):
    x, z = np.exp(1.5 * rng.standard_normal((2, 2000)))
    data = {"y": (x + z) * rng.normal(1, 0.3, 2000), "x": x, "z": z, "site": sites(4, 500)}
    return "y ~ x + z", data, {}, 1 + 0.3 * special.ndtri(tau)


def lognormal(sigma):
    return lambda rng, n: np.exp(sigma * rng.standard_normal(n))


KINDS = {
    "whole numbers, 3 x 500": trial(3, 500, 0.5, lambda u: 2 * u, np.round, 0.5, 0),
    "whole numbers, 20 x 250": trial(20, 250, 0.25, lambda u: u, np.round, 0.5, 0),
    "whole numbers, 50 x 20": trial(50, 20, 0.5, lambda u: 2 * u, np.round),
    "whole numbers, slope 1": rounded_slope(1.0, 1.0),
    "steps of 0.5, slope 0.05": rounded_slope(0.05, 0.5),
    "log of whole days": log_days,
    "size, log-normal 2": size_scaled(lognormal(2)),
    "size, Pareto 1.5": size_scaled(lambda rng, n: 1 + rng.pareto(1.5, n)),
    "size and a floor": size_scaled(lognormal(2), floor=1.0),
    "size, the other slope": size_scaled(lognormal(2), target="z"),
    "size, 50 x 40": size_scaled(lognormal(2), 50, 40),
    "two sizes": two_sizes,
    "trial, 100 x 20, skewed": trial(100, 20, 0.25, np.exp),
    "trial, 100 x 20, normal": trial(100, 20, 0.25, lambda u: u),
    "trial, 200 x 10, skewed": trial(200, 10, 0.5, np.exp),
}


def covers(limits, truth):
    low, high = limits
    return float(low <= truth <= high) if np.isfinite(low) else np.nan


def pooled(res, truth, between=0.0):
    row = res.heterogeneity().loc["x"]
    return {
        "average": covers(row[["lower", "upper"]], truth),
        "between_sd": covers(row[["between_sd_lower", "between_sd_upper"]], between),
        "Q size": float(row["pvalue"] < 0.05) if row["sites"] > 1 and not between else np.nan,
    }


def kind(seed, name, tau):
    rng = np.random.default_rng([seed, *f"{name} {tau}".encode()])
    formula, data, options, truth = KINDS[name](rng, tau)
    res = InvariantQuantReg.from_formula(formula, data, "site", **options).fit(tau, gamma=0)
    return {
        "coverage": covers(res.conf_int().loc["x"], truth),
        "size": res.invariance_test().pvalue < 0.05,
        **pooled(res, truth),
        "se": res.bse["x"],
        "square": (res.params["x"] - truth) ** 2,
    }


PANELS = {  # people, waves, the share of variance that is the person's, and the slopes' spread
    "300 x 10": (300, 10, 0.85, 0.0),
    "100 x 30": (100, 30, 0.5, 0.0),
    "300 x 10, slopes vary": (300, 10, 0.85, 0.15),
    "300 x 10, autoregressive": (300, 10, None, 0.0),
}


def panel(seed, name, tau):
    people, waves, share, spread = PANELS[name]
    rng = np.random.default_rng([seed, *f"{name} {tau}".encode()])
    lags = np.abs(np.subtract.outer(np.arange(waves), np.arange(waves)))
    root = np.linalg.cholesky(0.9**lags if share is None else np.where(lags, share, 1.0))
    x, u = (root @ rng.standard_normal((2, waves, people))).reshape(2, -1)
    wave, person = np.divmod(np.arange(waves * people), people)
    y = rng.normal(1, spread, waves)[wave] * x + u
    model = InvariantQuantReg.from_formula("y ~ x", {"y": y, "x": x}, wave, groups=person)
    row = {}
    for cov_type in ("environments",) if spread else ("environments", "nid", "kernel", "local"):
        res = model.fit(tau, gamma=0, cov_type=cov_type)
        row[cov_type] = covers(res.conf_int().loc["x"], 1)
    if not spread:
        row["size"] = res.invariance_test().pvalue < 0.05
    return row | pooled(res, 1, spread)


def varying(seed, name, tau):
    count, rows, spread, coarsen, noise = VARYING[name]
    rng, site = np.random.default_rng([seed, *f"{name} {tau}".encode()]), sites(count, rows)
    x, u = 1.0 * (rng.random(len(site)) < 0.5), rng.standard_normal(len(site))
    y = coarsen(
        rng.standard_normal(count)[site] + rng.normal(3, spread, count)[site] * x + noise(u)
    )
    model = InvariantQuantReg.from_formula("y ~ x", {"y": y, "x": x}, site, env_intercepts=True)
    res = model.fit(tau, gamma=0)
    ratio = res.heterogeneity().loc["x", "between_sd"] / spread
    return pooled(res, 3, spread) | {"estimate / truth": ratio}


VARYING = {  # sites, rows, the effects' spread, the rounding, and the noise
    "whole numbers, 20 x 250": (20, 250, 0.7, np.round, lambda u: 2 * u),
    "40 x 30, normal": (40, 30, 0.5, np.asarray, lambda u: u),
    "40 x 30, skewed": (40, 30, 1.0, np.asarray, np.exp),
}

if __name__ == "__main__":
    parts = {"kinds": (kind, KINDS), "panels": (panel, PANELS), "varying": (varying, VARYING)}
    args = arguments(__doc__, 400, parts, match=True)
    for part in args.only:
        function, settings = parts[part]
        keys = [(name, tau) for name in settings if args.match in name for tau in TAUS]
        table = pd.DataFrame({key: replicate(function, args.seeds, *key).mean() for key in keys}).T
        if "se" in table:
            table["se / rmse"] = table.pop("se") / np.sqrt(table.pop("square"))
        show(f"{part}, {len(args.seeds)} runs a cell", table.dropna(axis=1, how="all"))
