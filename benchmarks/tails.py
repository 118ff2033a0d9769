"""A cause that acts only in a tail, prediction intervals, and a reversed environment."""

import numpy as np
from common import arguments, model_of, replicate, show
from scipy import special

from iqreg.core.kernels import check_loss
from iqreg.datasets import make_model1, make_model3


def reversed_rows(seed):
    """Model 1's second environment, with y entering its children with the other sign."""
    rng = np.random.default_rng(seed)
    d = make_model1(10_000, random_state=rng).data.query("env == 2").copy()
    u = rng.standard_normal((5, len(d)))
    d["x6"] = -0.8 * d["y"] * u[0]
    d["x7"] = 0.5 * d["x3"] - d["y"] + u[1]
    d["x8"] = 0.5 * d["x7"] + d["y"] + d["x10"] + u[2]
    d["x9"] = np.tanh(d["x7"]) + 0.1 * np.cos(d["x8"]) + u[3]
    d["x11"] = 0.4 * (d["x7"] + d["x8"]) * u[4]
    return d


def run(seed):
    tail = model_of(make_model3(2000, random_state=seed))
    row = {
        f"Model 3: x3 selected at tau {tau}": "x3" in tail.fit(tau).selected for tau in (0.5, 0.9)
    }
    sim = make_model1(1000, random_state=seed)
    model, fresh = model_of(sim), make_model1(5000, random_state=seed + 1_000_000).data
    process = model.fit_process([0.1, 0.5, 0.9], progress=False)
    interval = process.predict_interval(fresh, coverage=0.8)
    row["coverage of 80% intervals"] = (
        fresh["y"].between(interval["lower"], interval["upper"]).mean()
    )
    new = reversed_rows(seed + 2_000_000)
    for tau in (0.5, 0.9):
        truth = check_loss(
            new["y"] - new[sim.params.index] @ sim.params - special.ndtri(tau), tau
        ).mean()
        for name, res in (("default", process[tau]), ("pooled", model.fit(tau, gamma=0))):
            ratio = check_loss(new["y"] - res.predict(new), tau).mean() / truth
            row[f"reversed, tau {tau}: {name} loss over the true model's"] = ratio
    return row


if __name__ == "__main__":
    args = arguments(__doc__, 100)
    show(
        f"{len(args.seeds)} runs",
        replicate(run, args.seeds).astype(float).agg(["mean", "median"]).T,
    )
