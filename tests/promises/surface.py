"""What a program can see of iqreg, as plain data that releases can be compared on.

To pin a release, check it out and run ``python tests/promises/surface.py``. That writes its
public surface and its saved files, with the numbers that they hold. Never rewrite older ones.
"""

import inspect
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import iqreg
from iqreg.sklearn import InvariantQuantileRegressor

SAVED = Path(__file__).parent / "saved"
NEW = {"x": [0.0, 1.5], "z": [2.0, 7.0], "job": ["a", "b"], "child": [1.0, -1.0]}
NEW |= {"noise": [0.3, 0.1], "site": ["north", "elsewhere"]}
EFFECT_TABLES = ("table", "tests", "sites", "by")
NETWORK_TABLES = ("edges", "undirected", "frequencies", "coefficients", "disturbed", "conflicts")
PLAIN = "y ~ x + z + job + child + noise"


def table():
    rng, n = np.random.default_rng(11), 240
    site = np.arange(n) % 3
    x, z, job = rng.normal(site, 1), rng.uniform(1, 9, n), rng.choice(["a", "b", "c"], n)
    y = 2 * x + z / 2 + 2 * (job == "b") + rng.normal(size=n)
    columns = {"y": y, "x": x, "z": z, "job": job, "noise": rng.normal(size=n)}
    columns |= {"child": (site - 0.7) * y / 3 + rng.normal(size=n), "w": rng.uniform(1, 3, n)}
    sites = np.array(["north", "south", "west"])[site]
    return pd.DataFrame({**columns, "person": np.arange(n) // 2, "site": sites})


def bent():
    data = table()
    return data.assign(y=data["y"] + (data["z"] - 5) ** 2 / 2 + data["x"] * data["z"])


def odd():
    """Six sites. In the last, the response has another slope and a job of its own."""
    data = table().assign(site=[f"s{i % 6}" for i in range(240)])
    last = data["site"] == "s5"
    data["site"] = data["site"].replace({"s0": "north"})
    return data.assign(y=data["y"] - 9 * last * data["x"], job=data["job"].mask(last, "d"))


def model(formula=PLAIN, data=None, **options):
    data = table() if data is None else data
    return iqreg.InvariantQuantReg.from_formula(formula, data, env="site", **options)


def effect():
    data = table().assign(site=np.arange(240) % 5, treated=np.arange(240) // 5 % 2)
    sizes = {site: float(site**2) for site in range(5)}
    return model("y ~ treated + x + z", data).effect("treated", by=sizes)


def objects():
    """One object of every class that users get their hands on."""
    m, data = model(), table()
    res, numeric = m.fit(), data[["y", "x", "child", "site"]]
    return {
        "model": m,
        "fit": res,
        "process": m.fit_process([0.25, 0.75]),
        "search": res.search,
        "test": res.invariance_test(),
        "prediction": res.get_prediction(NEW),
        "bootstrap": res.bootstrap(2),
        "gamma_path": m.gamma_path([0, 8]),
        "cross_validation": m.cross_validate(),
        "invariant_sets": m.invariant_sets(),
        "network": iqreg.discover(numeric, "site", taus=[0.5]),
        "baseline": iqreg.baselines.ICP.from_formula("y ~ x + z", data, "site").fit(),
        "effect": effect(),
        "adapted": res.adapt(data.head(30)),
        "simulation": iqreg.datasets.make_model1(20),
        "simulated_network": iqreg.datasets.make_random_network(20),
    }


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name != "self"
    ]


def _members(label, thing, only=None):
    for name in only or dir(thing):
        if not name.startswith("_"):
            member = getattr(thing, name)
            yield f"{label}.{name}", _arguments(member) if inspect.isroutine(member) else None


def names(found):
    """Every public name, with its arguments if it takes any."""
    out = {}
    for module in (iqreg, iqreg.baselines, iqreg.datasets, iqreg.exceptions):
        for name in module.__all__:
            label, thing = f"{module.__name__}.{name}", getattr(module, name)
            returned = name.endswith(("Results", "Process", "Network", "Problem", "Optimizer"))
            out[label] = _arguments(thing) if callable(thing) and not returned else None
            if inspect.isclass(thing) and not issubclass(thing, Warning):
                only = ["solve", "allowed", "including", "excluding"] if name == "Problem" else None
                out.update(_members(label, thing, only))
    label, regressor = "iqreg.sklearn.InvariantQuantileRegressor", InvariantQuantileRegressor
    out[label] = _arguments(regressor)
    out.update(_members(label, regressor, ["fit", "predict", "score"]))
    for label, thing in found.items():
        out.update(_members(label, thing))
    return out


def tables(found):
    """The columns of every table."""
    res, process, network = found["fit"], found["process"], found["network"]
    frames = {
        "conf_int": res.conf_int(),
        "tuning": res.tuning,
        "diagnostics": res.diagnostics(),
        "explain": res.explain(),
        "summary_frame": found["prediction"].summary_frame(),
        "to_frame": process.to_frame(),
        "process.predict": process.predict(NEW),
        "predict_interval": process.predict_interval(coverage=0.5),
        "bootstrap.conf_int": found["bootstrap"].conf_int(),
        "cross_validation.table": found["cross_validation"].table,
        "cross_validation.overall": found["cross_validation"].overall,
        "edges": network.edges,
        "frequencies": network.frequencies,
        "failures": network.failures,
        "score": network.score([("x", "y")]).to_frame().T,
        "roles": res.roles(),
        "process.roles": process.roles(),
        "heterogeneity": res.heterogeneity(),
        "env_effects": res.env_effects(),
        "margins": res.margins(),
        "undirected": network.undirected,
        "links": network.links,
        "process.diagnostics": process.diagnostics("x"),
        **{f"effect.{name}": getattr(found["effect"], name) for name in EFFECT_TABLES},
        "compare": iqreg.compare("y ~ x + z", table(), "site"),
    }
    return {name: list(frame.columns) for name, frame in frames.items()}


def numbers(res):
    """All that a fit, each fit of a process, an effect or a network reports."""
    if isinstance(res, iqreg.DiscoveredNetwork):
        frames = {name: getattr(res, name) for name in NETWORK_TABLES}
        return {f"{k} {c}": f[c].tolist() for k, f in frames.items() for c in f}
    if isinstance(res, iqreg.EffectResults):
        frames = {name: getattr(res, name) for name in EFFECT_TABLES}
        return {f"{k} {c}": f[c].tolist() for k, f in frames.items() if f is not None for c in f}
    if isinstance(res, iqreg.QuantileProcess):
        return {f"{tau} {k}": v for tau in res for k, v in numbers(res[tau]).items()}
    new = NEW if res.model.formula else [[1.0, 0.5, 2.0]]
    if res.verdict == "not tested":
        found = {"params": res.params, "bse": res.bse, "predicted": res.predict(new)}
        return {key: values.tolist() for key, values in found.items()}
    test, search, levels = res.invariance_test(), res.search, res.env_intercepts
    found = {
        "selected": res.selected,
        "scalars": [res.tau, res.gamma, res.bandwidth, res.objective, res.nobs, res.prsquared],
        "words": [res.estimator, search.optimizer],
        "verdict": [res.verdict, *res.set_aside],
        "drift": [res.drift],
        "test": [test.statistic, test.df],
        "search": [search.completed, search.n_solves, res.converged],
        "runners_up": [value for _, value in search.runners_up],
        "gates": [] if search.gate_history is None else search.gate_history.iloc[-1],
        "levels": [] if levels is None else levels,
        "params": res.params,
        "bse": res.bse,
        "pooled": res.pooled_params,
        "resid": res.resid.iloc[:5],
        "predicted": res.predict(new),
        "predicted_se": res.get_prediction(new).se_mean.iloc[:1],
    }
    for label, frame in (("tuning", res.tuning), ("explain", res.explain())):
        found |= {f"{label} {c}": frame[c] for c in frame if c != "selected"}
    found |= {f"diagnostics {c}": values for c, values in res.diagnostics().items()}
    found |= {f"roles {c}": values for c, values in res.roles().items() if c != "evidence"}
    return {key: np.asarray(values).tolist() for key, values in found.items()}


def fits():
    data = table()
    splines = "y ~ standardize(x) + cr(z, df=3, constraints='center') + C(job, Sum) + child"
    exog = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    followed = data.assign(t=np.minimum(data["y"], 6 + data["w"]), seen=data["y"] < 6 + data["w"])
    numeric = data[["y", "x", "z", "child", "site"]]
    return {
        "ksiqr.iqreg": model().fit(0.7, estimator="ks-iqr", moments=np.tanh),
        "gumbel.iqreg": model().fit(optimizer=iqreg.Gumbel(steps=200), gamma=16),
        "weights.iqreg": model(weights="w", env_weights="equal").fit(0.3, gamma="cv"),
        "clusters.iqreg": model(groups="person").fit(cov_type="kernel"),
        "intercepts.iqreg": model(env_intercepts=True, keep="z").fit(0.8),
        "splines.iqreg": model(splines).fit(),
        "none.iqreg": model("y ~ x + z", data.assign(y=data.y * (1 + data.index % 3))).fit(),
        "arrays.iqreg": iqreg.InvariantQuantReg(data["y"], exog, data["site"]).fit(gamma=0),
        "curves.iqreg": model("y ~ x + z + job", bent(), curves=True).fit(0.6),
        "smooth.iqreg": model("y ~ np.log(x + 9) + s(z) + job", bent()).fit(gamma=0),
        "aside.iqreg": model("y ~ x + z + job", odd(), groups="person").fit(set_aside=["s5"]),
        "effect.iqreg": effect(),
        "censored.iqreg": model("Surv(t, seen) ~ x + z", followed).fit(0.3),
        "cohort.iqreg": iqreg.InvariantQuantReg.from_formula("y ~ s(z, by=job)", bent()).fit(),
        "risk_effect.iqreg": model("I(y > 6) ~ job + z").effect("job"),
        "network.iqreg": iqreg.discover(numeric, "site", taus=[0.5], order=[["x", "z"], ["y"]]),
        "process.pickle": model(env_intercepts=True).fit_process([0.25, 0.75]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", iqreg.IQRegWarning)
    folder, found, stored = SAVED / iqreg.__version__, objects(), {}
    folder.mkdir()
    for name, res in fits().items():
        if name.endswith(".pickle"):
            (folder / name).write_bytes(pickle.dumps(res, 4))
        else:
            res.save(folder / name)
        stored[name] = numbers(res)
    (folder / "objects.pickle").write_bytes(pickle.dumps(found, 4))
    pinned = {"names": names(found), "tables": tables(found), **stored}
    for name, content in pinned.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
