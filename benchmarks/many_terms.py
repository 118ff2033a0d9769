"""The optimizers on random models with many predictors, and against branch and bound."""

from common import arguments, model_of, replicate, show, timed

from iqreg import Gumbel
from iqreg.datasets import make_model1, make_random_scm

OPTIMIZERS = {
    "auto": "auto",
    "gumbel": "gumbel",
    "gumbel, no polish": Gumbel(polish=False),
    "stepwise": "stepwise",
}


def recovery(seed, p, optimizer):
    sim = make_random_scm(1000, p=p, random_state=seed)
    seconds, res = timed(lambda: model_of(sim).fit(optimizer=optimizer, progress=False))
    return {"exactly the causes": res.selected == sim.causes, "seconds": seconds}


def agreement(seed):
    sim = make_model1(random_state=seed) if seed % 2 else make_random_scm(p=14, random_state=seed)
    model, row = model_of(sim), {}
    for estimator, gamma in (("adaptive", 32), ("ks-iqr", 20)):
        options = {"estimator": estimator, "gamma": gamma, "progress": False}
        best = model.fit(optimizer="branch-and-bound", **options).objective
        for name in ("gumbel", "stepwise"):
            row[f"{estimator}, {name}"] = (
                model.fit(optimizer=name, **options).objective < best + 1e-7
            )
    return row


if __name__ == "__main__":
    args = arguments(__doc__, 20, ["70", "200", "agreement"])
    recovery(0, 4, "gumbel")  # compiles, so that the times below do not
    for p, seeds in ((70, args.seeds), (200, args.seeds[: max(2, len(args.seeds) // 4)])):
        if str(p) in args.only:
            table = {
                name: replicate(recovery, seeds, p, o).mean() for name, o in OPTIMIZERS.items()
            }
            show(f"Random models, p = {p}, 2 x 1,000 rows, {len(seeds)} runs", table)
    if "agreement" in args.only:
        seeds = range(args.seed, args.seed + 3 * len(args.seeds))
        title = f"Reaching branch and bound's objective, p = 12 and 14, {len(seeds)} runs"
        show(title, {"share": replicate(agreement, seeds).mean()})
