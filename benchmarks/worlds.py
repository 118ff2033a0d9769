"""Selection in worlds with the flaws of real tables, on more rows and more columns."""

import pandas as pd
from common import arguments, model_of, replicate, show, timed
from settings import INTERCEPTS

from iqreg.datasets import make_world


def run(seed, name, factor=1):
    rows = {"two sites, drift": 10_000, "many drifting sites": 100}.get(name, 3000)
    sim = make_world(name, n=factor * rows, random_state=seed)
    res = model_of(sim, env_intercepts=INTERCEPTS[name]).fit(progress=False)
    return {"exactly the causes": res.selected == sim.causes}


def wide(seed, p):
    sim = make_world("p over n", p=p, random_state=seed)
    seconds, res = timed(lambda: model_of(sim).fit(progress=False))
    return {
        "exactly the causes": res.selected == sim.causes,
        "causes found": len(set(res.causes) & set(sim.causes)) / 3,
        "a false cause": bool(set(res.causes) - set(sim.causes)),
        "seconds": seconds,
    }


if __name__ == "__main__":
    args = arguments(__doc__, 100, ["rows", "wide"])
    few = args.seeds[: max(2, len(args.seeds) * 2 // 5)]
    if "rows" in args.only:
        table = {
            w: {f"{k} x rows": replicate(run, few, w, k).iloc[:, 0].mean() for k in (1, 10)}
            for w in INTERCEPTS
        }
        show(f"Exactly the causes, {len(few)} runs", pd.DataFrame(table).T)
    if "wide" in args.only:
        runs = {500: args.seeds, 5000: args.seeds[: max(2, len(args.seeds) // 5)]}
        show(
            "4 sites of 100 rows",
            {f"p = {p}, {len(s)} runs": replicate(wide, s, p).mean() for p, s in runs.items()},
        )
