"""Curves: selection, held-out loss on real tables, the light tunnel, bands, and time."""

import numpy as np
import pandas as pd
import patsy
import public_tables
import settings
from common import DATA, arguments, replicate, show, timed
from scipy import special

from iqreg import InvariantQuantReg
from iqreg.datasets import make_random_scm
from iqreg.datasets.light_tunnel import SENSORS, load_light_tunnel


def model(data, formula="y ~ .", **options):
    return InvariantQuantReg.from_formula(formula, data, "env", eval_env={"np": np}, **options)


def selection(seed, name):
    data, causes = settings.beside_data("outside_worlds").WORLDS[name](seed)
    lines, curves = (model(data, curves=flag).fit(progress=False) for flag in (False, True))
    return {
        "lines: exact": lines.selected == list(causes),
        "curves: exact": curves.selected == list(causes),
        "a false cause": bool(set(curves.causes) - set(causes)),
        "causes found": len(set(curves.causes) & set(causes)) / len(causes),
        "told of a bend": bool(lines._current.details.bent),
    }


class Boosting:
    def __init__(self, data, formula, tau):
        from sklearn.ensemble import HistGradientBoostingRegressor

        y, x = patsy.dmatrices(formula, data)
        self.info = x.design_info
        self.fit = HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0)
        self.fit.fit(x, np.ravel(y))

    def predict(self, new):
        return self.fit.predict(patsy.build_design_matrices([self.info], new)[0])


def loss_over_lines(table, boosting):
    helpers, row = settings.beside_data("real_tables"), {}
    data, formula = helpers.load(*table)

    def loss(tau, **options):
        def fit(train):
            return model(train, formula, **options).fit(tau, gamma=0, progress=False)

        return helpers.held_out_loss(data, formula, tau, fit)

    for tau in (0.5, 0.9):
        for levels in (False, True):
            lines = loss(tau, env_intercepts=levels)
            label = f"{tau}{', intercepts' * levels}"
            row[label] = loss(tau, env_intercepts=levels, curves=True) / lines
            if boosting and not levels:
                fit = lambda train, tau=tau: Boosting(train, formula, tau)  # noqa: E731
                row[f"boosting, {tau}"] = helpers.held_out_loss(data, formula, tau, fit) / lines
    return row


def tables(boosting):
    first = settings.beside_data("real_tables").ORDINARY
    for listed in (first, public_tables.MORE_ORDINARY, public_tables.UNSEEN_ORDINARY):
        table = replicate(loss_over_lines, listed.values(), boosting).set_axis(list(listed))
        show("Held-out loss over that of lines", table)
        parts = {"curves": table.filter(regex="^0"), "boosting": table.filter(like="boosting")}
        figures = {
            name: {
                "geometric mean": np.exp(np.log(part.to_numpy()).mean()),
                "within 3%": (part.to_numpy() <= 1.03).mean(),
                "worst": part.to_numpy().max(),
            }
            for name, part in parts.items()
            if part.size
        }
        show("Over all fits", pd.DataFrame(figures).T)


def tunnel(seed):
    """The protocol of Gu, Fang, Buhlmann and Fan, arXiv 2405.04715."""
    copy = DATA / "light_tunnel.csv.gz"
    data, others = load_light_tunnel(copy if copy.exists() else None), set(SENSORS) - {"ir_3"}
    weak = data[data["env"].isin([f"t_{name}_weak" for name in others])]
    weak = weak.sample(1000, random_state=seed).assign(env="weak")
    train, row = pd.concat([data[data["env"] == "reference"], weak]), {}
    fits = {
        "pooled": model(train, "ir_3 ~ .").fit(gamma=0),
        "lines": model(train, "ir_3 ~ .").fit(progress=False),
        "curves": model(train, "ir_3 ~ .", curves=True).fit(progress=False),
    }
    for label, res in fits.items():
        scores = []
        for name in others:
            test = data[data["env"] == f"t_{name}_strong"].copy()
            test[name] += train[name].mean() - test[name].mean()
            scores.append(1 - np.mean((test["ir_3"] - res.predict(test)) ** 2) / test["ir_3"].var())
        row[label] = min(scores)
    return row


TRUTHS = {
    "line": lambda x: x,
    "slight parabola": lambda x: x + 0.1 * x**2,
    "parabola": lambda x: 0.5 * x**2,
    "sine": lambda x: np.sin(2 * x),
    "hinge": lambda x: np.maximum(x, 0),
    "step": lambda x: np.tanh(3 * x),
}


def band(seed, name, tau, rows):
    rng, env = np.random.default_rng(seed), np.arange(rows) % 4
    x, (z, u) = rng.uniform(-2, 2, rows) + env / 4, rng.standard_normal((2, rows))
    data = {"y": TRUTHS[name](x) + z + u, "x": x, "z": z, "env": env}
    res = model(data, "y ~ s(x) + z").fit(tau, gamma=0)
    grid = np.quantile(x, np.linspace(0.01, 0.99, 50))
    low, high = res.get_prediction({"x": grid, "z": 0, "env": 0}).conf_int().T.to_numpy()
    truth = TRUTHS[name](grid) + special.ndtri(tau)
    return {"covered": np.mean((low <= truth) & (truth <= high)), "columns": len(res.params) - 2}


def cost(seed, bent):
    sim = make_random_scm(6000, p=12, n_env=3, random_state=seed)
    data = sim.data.assign(
        **{x: np.sinh(sim.data[x] / sim.data[x].std()) for x in sim.causes * bent}
    )
    plain, curved = (
        timed(lambda flag=flag: model(data, curves=flag).fit(0.9, progress=False), 2)[0]
        for flag in (False, True)
    )
    return {"plain": plain, "curves": curved, "ratio": curved / plain}


if __name__ == "__main__":
    parts = ["worlds", "tables", "boosting", "tunnel", "bands", "time"]
    args = arguments(__doc__, 50, parts, match=True)
    if "worlds" in args.only:
        names = [name for name in settings.outside() if args.match in name]
        table = {name: replicate(selection, args.seeds, name).mean() for name in names}
        show(f"{len(args.seeds)} runs", pd.DataFrame(table).T)
    if {"tables", "boosting"} & set(args.only):
        tables("boosting" in args.only)
    if "tunnel" in args.only:
        show("Worst R-squared", replicate(tunnel, args.seeds[:10]).agg(["mean", "min"]))
    if "bands" in args.only:
        keys = [(name, tau, rows) for name in TRUTHS for tau in (0.5, 0.9) for rows in (500, 4000)]
        table = pd.DataFrame({key: replicate(band, args.seeds, *key).mean() for key in keys}).T
        show(f"95% bands, {len(args.seeds)} runs; mean {table['covered'].mean():.3f}", table)
    if "time" in args.only:
        rows = {(bent, s): cost(s, bent) for bent in (False, True) for s in args.seeds[:5]}
        show("18,000 x 12, with straight and with bent causes", pd.DataFrame(rows).T)
