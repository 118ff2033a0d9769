"""Coverage of intervals, the size of the tests, and error control of invariant_sets."""

import numpy as np
import pandas as pd
from common import arguments, model_of, replicate, show
from scipy import special

from iqreg import InvariantQuantReg
from iqreg.datasets import make_model1


def intervals(seed, tau):
    sim = make_model1(1000, random_state=seed)
    model = model_of(sim)
    truth = pd.concat([pd.Series({"Intercept": special.ndtri(tau)}), sim.params[sim.causes]])
    limits = model.fit(tau, progress=False).conf_int().loc[truth.index]
    row = dict((limits[0] <= truth) & (truth <= limits[1]))
    # The intersection lies within every accepted set, so it can hold a false cause only
    # if the true set is rejected.
    rejected = model.test_invariance(sim.causes, tau).pvalue <= 0.05
    named = model.invariant_sets(tau, progress=False).causes if rejected else []
    return {**row, "false cause": bool(set(named) - set(sim.causes))}


def clustered(rng, crossing, size=10, clusters=100):
    """Model 1's equation for y, with half of each variance shared within a cluster."""
    frames, shared = [], rng.standard_normal((5, clusters))
    for env in range(2):
        shared = shared if crossing else rng.standard_normal((5, clusters))
        u = (np.repeat(shared, size, axis=1) + rng.standard_normal((5, clusters * size))) / 2**0.5
        x4 = u[3] ** 2 - 1 if env else u[3]
        x = pd.DataFrame({"x1": u[0], "x2": np.sin(x4) + u[1], "x3": np.cos(x4) + u[2]})
        group = np.repeat(np.arange(clusters), size) + (0 if crossing else env * clusters)
        frames.append(x.assign(y=x @ [3, 2, -0.5] + u[4], env=env, group=group))
    return pd.concat(frames)


def sizes(seed, tau):
    causes, rng = ["x1", "x2", "x3"], np.random.default_rng(seed)
    sim = make_model1(1000, random_state=seed)
    row = {"size": model_of(sim).test_invariance(causes, tau).pvalue < 0.05}
    for name, crossing in (("nested", False), ("crossing", True)):
        model = InvariantQuantReg.from_formula(
            "y ~ .", clustered(rng, crossing), env="env", groups="group", keep=causes
        )
        low, high = model.fit(tau, gamma=0).conf_int().loc["x1"]
        row[f"size, {name} clusters"] = model.test_invariance(causes, tau).pvalue < 0.05
        row[f"x1 covered, {name} clusters"] = low <= 3 <= high
    kept = InvariantQuantReg.from_formula("y ~ x1 + x2 + x3", sim.data, env="env", keep=causes)
    low, high = kept.fit(tau, estimator="ks-iqr").conf_int().loc["x1"]
    row["x1 covered, KS-IQR"] = low <= 3 <= high
    row["size of test_equal"] = (
        kept.fit_process([0.25, tau], gamma=0).test_equal("x1").pvalue < 0.05
    )
    return row


if __name__ == "__main__":
    args = arguments(__doc__, 200, ["intervals", "sizes"])
    for part, scale in ((intervals, 1), (sizes, 5)):
        if part.__name__ in args.only:
            seeds = range(args.seed, args.seed + scale * len(args.seeds))
            table = {f"tau {tau}": replicate(part, seeds, tau).mean() for tau in (0.5, 0.9)}
            show(f"Model 1, n = 1,000, {len(seeds)} runs", table)
