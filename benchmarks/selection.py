"""How often the default fit selects exactly the causes, and its squared error."""

from functools import partial

from common import arguments, model_of, replicate, show, squared_error

from iqreg.datasets import make_model1, make_random_scm

SETTINGS = {
    "Model 1, n = 500, tau 0.5": (partial(make_model1, 500), 0.5),
    "Model 1, n = 500, tau 0.9": (partial(make_model1, 500), 0.9),
    "Model 1, n = 200": (partial(make_model1, 200), 0.5),
    "Model 1 heavy-tailed, n = 500": (partial(make_model1, 500, case="ii"), 0.5),
    "Random, p = 12, n = 500": (partial(make_random_scm, 500), 0.5),
    "Random, t(2), 4 environments, n = 300": (partial(make_random_scm, 300, n_env=4, df=2), 0.5),
}


def run(seed, make, tau):
    sim, row = make(random_state=seed), {}
    for estimator in ("adaptive", "ks-iqr"):
        res = model_of(sim).fit(tau, estimator=estimator, progress=False)
        row[f"{estimator} exact"] = res.selected == sim.causes
        row[f"{estimator} MSE"] = squared_error(res.params, sim)
        row.setdefault("set aside", bool(res.set_aside))
    return row


if __name__ == "__main__":
    args = arguments(__doc__, 300)
    for name, setting in SETTINGS.items():
        show(
            f"{len(args.seeds)} runs", replicate(run, args.seeds, *setting).mean().to_frame(name).T
        )
