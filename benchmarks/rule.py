"""What each part of the rule buys: the share of exact selections, with one part switched off."""

from dataclasses import replace

import numpy as np
import pandas as pd
import settings
from common import OUTPUT, arguments, replicate, show

from iqreg.estimators.fitting import fit_with
from iqreg.estimators.options import Options
from iqreg.graphs.families import Prior
from iqreg.inference.evidence import Evidence
from iqreg.selection.constants import Constants

WHOLE, SIGNS = "whole rule", "smoothed scores"
PARTS = {
    "mean": {"mean": False},
    "wary": {"wary": False},
    "signal": {"signal": 0.0},
    "clear": {"gentle": 25.0},
    "gentle": {"gentle": 0.0},
    "uneven": {"uneven": 0.0},
    "weighted": {"weighted": 0.0},
    "explained": {"explained": -np.inf},
    "steadier": {"steadier": 1e9},
    "noise_share": {"noise_share": 1e9},
    "evens": {"evens": 0.0},
    "comeback": {"comeback": False},
    "weed": {"weed": False},
    "concave": {"concave": False},
    "grel": {"grel": False},
    "discredit": {"discredit": False},
    "spread": {"spread": False},
    "rungs": {"rungs": ()},
    "retry": {"retry": False},
    "rounds": {"rounds": 0},
    "leniency": {"leniency": 1.0},
    "likely": {"likely": 0},
    "needed": {"needed": False},
    "fewest": {"fewest": False},
    "yprior": {"graph": Prior(first_laws=Prior().laws)},
}


def run(seed, make):
    """All variants share the sets' exact fits, and see the same data."""
    model, causes, tau = make(seed)
    numeric, options = model._numeric, Options.checked(tau)

    def exact(evidence, **changes):
        fit = fit_with(evidence, replace(options, constants=Constants(**changes)))
        return numeric.names(fit.selected) == list(causes)

    evidence = Evidence(numeric.sample, numeric.terms, tau)
    row = {WHOLE: exact(evidence)} | {name: exact(evidence, **off) for name, off in PARTS.items()}
    return row | {SIGNS: exact(Evidence(numeric.sample, numeric.terms, tau, smoothing=0.0))}


def gains(runs):
    """Per part: the runs that it wins and loses, in all and where it wins most."""
    change = runs.drop(columns=WHOLE).rsub(runs[WHOLE], axis=0)
    most = change.groupby(level=0).sum().idxmax()
    share = runs.groupby(level=0).mean()
    return pd.DataFrame(
        {
            "wins": (change > 0).sum(),
            "losses": (change < 0).sum(),
            "setting": most,
            "with": [share.loc[where, WHOLE] for where in most],
            "without": [share.loc[where, part] for part, where in most.items()],
        }
    )


if __name__ == "__main__":
    args = arguments(__doc__, 40)
    makers = settings.outside() | settings.EXACT | settings.FLAWED | settings.SPECIAL
    runs = pd.concat({name: replicate(run, args.seeds, make) for name, make in makers.items()})
    OUTPUT.mkdir(exist_ok=True)
    runs.to_csv(OUTPUT / "rule.csv")
    show(f"{len(makers)} settings of {len(args.seeds)} runs", gains(runs.astype(int)))
