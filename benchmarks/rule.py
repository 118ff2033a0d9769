"""What each part of the rule buys: the share of exact selections, with one part switched off."""

from collections import Counter
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import causes
import numpy as np
import pandas as pd
import public_tables
import settings
from common import arguments, real_data, replicate, show

from iqreg.core.kernels import check_loss
from iqreg.datasets.light_tunnel import LAMPS, SENSORS
from iqreg.estimators.fitting import fit_with
from iqreg.estimators.options import Options
from iqreg.graphs.families import Prior
from iqreg.inference.submodels import Submodels
from iqreg.selection.constants import Constants

WHOLE = "the whole rule"
PARTS = {
    "signal in the mean": {"mean": False},
    "drift within noise": {"gentle": 0.0},
    "the charge": {"charge": 0.0},
    "unequal spread": {"uneven": 0.0},
    "weights by precision": {"weighted": 0.0},
    "explaining enough": {"explained": -np.inf},
    "being steadier": {"steadier": 1e4},
    "being as even": {"as_even": False},
    "terms come back": {"comeback": False},
    "the graph drops terms": {"weed": False},
    "the graph must be credible": {"credible": False},
    "a term that evens the spread": {"evens": 0.0},
    "the prior for y": {"graph": Prior(first_laws=Prior().laws)},
    "sets without suspects": {"likely": 0},
    "a site must be needed": {"needed": False},
}


def variants(numeric, tau):
    """A fit for each. They share the sets' exact fits."""
    submodels, options = Submodels(numeric.sample, numeric.terms, tau), Options.checked(tau)
    for name, changes in {WHOLE: {}, **PARTS}.items():
        yield name, fit_with(submodels, replace(options, constants=Constants(**changes)))


def exact(seed, make):
    model, causes, tau = make(seed)
    fits = variants(model._numeric, tau)
    return {name: model._numeric.names(fit.selected) == list(causes) for name, fit in fits}


def loss_over_pooled(case):
    """As in causes.py: over four folds of whole environments."""
    table, (tau, levels) = case
    data, formula = settings.beside_data("real_tables").load(*table)
    numeric = causes.model(data, formula, levels)._numeric
    sample, losses = numeric.sample, Counter()
    fold = np.arange(sample.n_env) % 4
    for k in np.unique(fold):
        train, test = (sample.without(np.flatnonzero(side)) for side in (fold == k, fold != k))
        for name, fit in variants(SimpleNamespace(sample=train, terms=numeric.terms), tau):
            for key, b in ((name, fit.coefficients), ("pooled", fit.pooled)):
                losses[key] += check_loss(test.y - fit.by_column(b) @ test.x, tau).sum()
    pooled = losses.pop("pooled") / (1 + len(PARTS))
    return {name: loss / pooled for name, loss in losses.items()}


def sensor(name, data):
    """Whether the fit has the lamps, and sets aside just the experiment on this sensor."""
    numeric = causes.model(
        data[~data["env"].str.endswith("_strong")], f"{name} ~ .", False
    )._numeric
    fits, own = variants(numeric, 0.5), [numeric.design.env_labels.index(f"t_{name}_weak")]
    return {k: set(LAMPS) <= set(numeric.names(f.selected)) and f.aside == own for k, f in fits}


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
    args = arguments(__doc__, 30, ["simulated", "real"], match=True)
    if "simulated" in args.only:
        makers = settings.outside() | settings.EXACT | settings.FLAWED | settings.SPECIAL
        makers = {name: make for name, make in makers.items() if args.match in name}
        runs = pd.concat({name: replicate(exact, args.seeds, m) for name, m in makers.items()})
        show(f"{len(makers)} settings of {len(args.seeds)} runs", gains(runs.astype(int)))
    if "real" in args.only:
        listed = settings.beside_data("real_tables").ORDINARY | public_tables.MORE_ORDINARY
        cases = list(product(listed.values(), causes.SETTINGS))[: 4 if args.quick else None]
        ratios = replicate(loss_over_pooled, cases)
        sensors = replicate(sensor, SENSORS, real_data("light_tunnel.csv.gz"))
        table = {"over 2%": (ratios > 1.02).sum(), "worst": ratios.max(), "sensors": sensors.sum()}
        show(f"Held-out loss over the pooled fit's in {len(cases)} fits; and the tunnel", table)
