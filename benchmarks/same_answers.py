"""Whether two versions of the source give the same answers, on many varied fits.

Write each version's answers, and then compare the two files:

    PYTHONPATH=OTHER_CHECKOUT python benchmarks/same_answers.py before.pickle
    python benchmarks/same_answers.py after.pickle
    python benchmarks/same_answers.py before.pickle after.pickle
"""

import pickle
import sys
import warnings
from functools import partial
from itertools import cycle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from common import show
from settings import beside_data

import iqreg
from iqreg.datasets import make_model1, make_random_network, make_random_scm, make_world

SEED = 31
VARIANTS = {
    "plain": ({}, {}),
    "intercepts": ({"env_intercepts": True}, {}),
    "weights": ({"weights": "w", "env_weights": "equal"}, {}),
    "clusters": ({"groups": "g"}, {"cov_type": "environments"}),
    "rounded": ({}, {"cov_type": "nid"}),
    "rounded, intercepts, clusters": ({"env_intercepts": True, "groups": "g"}, {}),
    "curves": ({"curves": True}, {"cov_type": "kernel"}),
}
OPTIONS = {
    "ks-iqr": {"estimator": "ks-iqr"},
    "ks-iqr, rule": {"estimator": "ks-iqr", "gamma": "auto"},
    "cv": {"gamma": "cv"},
    "gamma": {"gamma": 8},
    "stepwise": {"optimizer": "stepwise"},
    "bandwidth": {"bandwidth": 0.5},
    "max_terms": {"max_terms": 2},
    "exact invariance": {"tolerance": 0},
}


def model_of(data, formula="y ~ .", variant="plain"):
    given, rng = dict(VARIANTS[variant][0]), np.random.default_rng(SEED)
    if "rounded" in variant:
        data = data.assign(y=np.round(data["y"] / data["y"].std() * 4))
    if "weights" in given:
        given["weights"] = rng.uniform(0.5, 2, len(data))
    if "groups" in given:
        given["groups"] = np.arange(len(data)) // 3
    return iqreg.InvariantQuantReg.from_formula(formula, data, "env", **given)


def figures(res, sites=True):
    roles = res.roles()
    found = {
        "selection": [res.selected, res.verdict, res.set_aside],
        "roles": [list(roles["role"]), list(roles["evidence"]), list(res.explain()["reason"])],
        "coefficients": res.params,
        "errors": res.bse,
        "tests": [res.invariance_test().statistic, res.drift, res.objective, res.prsquared],
        "diagnostics": res.diagnostics(),
        "tuning": res.tuning.drop(columns="selected"),
    }
    return found | ({"heterogeneity": res.heterogeneity()} if sites else {})


def simulated(make, tau, variant="plain", **options):
    data = make()
    model = model_of(data[0] if isinstance(data, tuple) else data.data, variant=variant)
    return figures(model.fit(tau, **VARIANTS[variant][1], **options), len(model.term_names) < 16)


def other_worlds(module, name):
    return beside_data(module).WORLDS[name](SEED)


def real(table, tau, variant):
    data, formula = beside_data("real_tables").load(*table, most=4000)
    return figures(model_of(data, formula, variant).fit(tau))


def follow_ups(variant):
    data = make_world("one odd site", n=150, random_state=SEED).data
    data["arm"] = np.random.default_rng(SEED).integers(0, 2, len(data))
    model = model_of(data.assign(y=data["y"] + data["arm"]), variant=variant)
    res, process = model.fit(0.6), model.fit_process([0.1, 0.5, 0.9], common_set=True)
    new = data.head(40).assign(env=-1)
    effect = model.effect("arm", by={e: np.sqrt(i) for i, e in enumerate(model.env_labels)})
    return {
        "coefficients": process.params,
        "prediction": res.get_prediction(new).summary_frame(),
        "intervals": process.predict_interval(new),
        "adapt": res.adapt(new).params,
        "test_equal": [process.test_equal("arm").statistic],
        "bootstrap": res.bootstrap(3).params,
        "cross_validate": model.cross_validate().overall,
        "effect": effect.table,
        "effect by": effect.by,
    }


def network(seed):
    found = iqreg.discover(make_random_network(300, random_state=seed).data, "env")
    return {"network": found.frequencies["frequency"]}


def cases():
    variants, taus = cycle(VARIANTS), cycle([0.5, 0.9, 0.25, 0.5, 0.1])
    found = {}
    for module in ("outside_worlds", "stress_worlds"):
        for name in beside_data(module).WORLDS:
            for variant in ("plain", next(variants)):
                make, tau = partial(other_worlds, module, name), next(taus)
                found[name, variant, tau] = partial(simulated, make, tau, variant)
    for name in ("drift", "many drifting sites", "curved", "one odd site", "levels"):
        for variant in VARIANTS:
            make, tau = partial(make_world, name, n=120, random_state=SEED), next(taus)
            found[name, variant, tau] = partial(simulated, make, tau, variant)
    for name, options in OPTIONS.items():
        make = partial(make_model1, 300, random_state=SEED)
        found["Model 1", name] = partial(simulated, make, next(taus), **options)
    for variant in ("plain", "intercepts", "rounded"):
        make = partial(make_random_scm, 60, p=300, n_env=4, random_state=SEED)
        found["wide", variant] = partial(simulated, make, 0.5, variant)
        make = partial(make_random_scm, 12_000, p=6, n_env=3, random_state=SEED)
        found["long", variant] = partial(simulated, make, 0.75, variant)
    tables = beside_data("real_tables")
    for name, table in [*tables.ORDINARY.items(), *tables.WITH_LATER.items()]:
        for variant in ("plain", "intercepts"):
            found[name, table[2], variant] = partial(real, table, next(taus), variant)
    found |= {("follow-ups", variant): partial(follow_ups, variant) for variant in VARIANTS}
    return found | {("network", seed): partial(network, seed) for seed in range(3)}


def answer(case):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", iqreg.IQRegWarning)
        found = case()
    return found | {"warnings": sorted({type(each.message).__name__ for each in seen})}


def gap(name, before, after):
    """For numbers, the largest difference over the largest figure of its column."""
    if name in ("selection", "roles", "warnings"):
        return float(before != after)
    before, after = np.asarray(before, float), np.asarray(after, float)
    if before.shape != after.shape or (np.isnan(before) != np.isnan(after)).any():
        return 1.0
    before, after = np.nan_to_num(before), np.nan_to_num(after)
    return np.max(np.abs(after - before) / (np.abs(before).max(axis=0) + 1e-6), initial=0)


if __name__ == "__main__":
    files = [Path(name) for name in sys.argv[1:]]
    if len(files) == 1:
        named = cases()
        answers = joblib.Parallel(-1)(map(joblib.delayed(answer), named.values()))
        files[0].write_bytes(pickle.dumps(dict(zip(named, answers, strict=True))))
    elif len(files) == 2:
        before, after = (pickle.loads(file.read_bytes()) for file in files)
        gaps = pd.DataFrame(
            {
                ", ".join(map(str, case)): {k: gap(k, v, after[case][k]) for k, v in own.items()}
                for case, own in before.items()
            }
        ).T
        table = {"cases": gaps.count(), "over 1e-6": (gaps > 1e-6).sum(), "worst": gaps.max()}
        show("Relative differences", table)
        show("The cases that differ", gaps.stack()[lambda gap: gap > 1e-6].rename("difference"))
    else:
        raise SystemExit(__doc__)
