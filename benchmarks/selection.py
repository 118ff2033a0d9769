"""How often the default fit selects exactly the causes, and its squared error."""

from common import arguments, model_of, replicate, show, squared_error
from settings import EXACT


def run(seed, setting):
    sim, tau, row = setting.args[0](random_state=seed), setting.keywords.get("tau", 0.5), {}
    for estimator in ("adaptive", "ks-iqr"):
        res = model_of(sim).fit(tau, estimator=estimator, progress=False)
        row[f"{estimator} exact"] = res.selected == sim.causes
        row[f"{estimator} MSE"] = squared_error(res.params, sim)
        if estimator == "adaptive":
            row["causes found"] = len(set(res.causes) & set(sim.causes)) / len(sim.causes)
            row["a false cause"] = bool(set(res.causes) - set(sim.causes))
            row["set aside"] = bool(res.set_aside)
    return row


if __name__ == "__main__":
    args = arguments(__doc__, 300)
    for name, setting in EXACT.items():
        show(f"{len(args.seeds)} runs", replicate(run, args.seeds, setting).mean().to_frame(name).T)
