"""What each part of the rule buys: the share of exact selections, with one part switched off."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from types import SimpleNamespace
from unittest.mock import patch

import causes
import numpy as np
import pandas as pd
import public_tables
import settings
from common import arguments, real_data, replicate, show

from iqreg.core.kernels import check_loss
from iqreg.datasets.light_tunnel import LAMPS, SENSORS
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_quantile
from iqreg.graphs.local_scores import Prior
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.selection import outliers
from iqreg.selection.constants import Constants
from iqreg.selection.exclusion import ExclusionEvidence
from iqreg.selection.rule import Rule
from iqreg.selection.selector import Selector

WHOLE = "the whole rule"
CONSTANTS = {
    "the penalty per term": {"term_penalty": 0.0},
    "unequal scales": {"scale_weight": 0.0},
    "weights by precision": {"kish_share": 0.0},
    "explaining enough": {"explained_share": -np.inf},
    "less drift than the full model": {"drift_reduction": 1e4},
    "a term that equalises the scales": {"scale_reduction": 0.0},
    "the prior for y": {"graph": Prior(response_dirichlet=Prior().dirichlet)},
    "sets without suspects": {"most_deleted": 0},
    "the second ranking": {"most_refitted": 0},
}
# Whole steps are switched off by putting a function that does nothing in their place.
STEPS = {
    "signal in the mean": (Submodel, "mean_wald_tests", lambda self: None),
    "scales as equal as the full model's": (Rule, "scales_as_equal", lambda *_: True),
    "terms are restored": (Selector, "restore_terms", lambda self, best, *_: best),
    "the graph drops terms": (Selector, "revise_by_graph", lambda self, best, _: best),
    "the graph must agree with the set": (ExclusionEvidence, "graph_agrees_with", lambda *_: True),
    "a site must stay an outlier": (outliers, "must_stay_aside", lambda refit, _: refit.aside),
}
PARTS = [*CONSTANTS, *STEPS]
STRICT = 0.05  # a tolerance under the default, since only there is the weight of noise capped
IF_STRICT = {"drift within noise": {"noise_weight": np.inf}}


def variants(numeric, tau, parts=PARTS, **given):
    """A fit for each. They share the sets' exact fits."""
    submodels, options = (
        Submodels(numeric.sample, numeric.terms, tau),
        Options.checked(tau, **given),
    )
    for name in (WHOLE, *parts):
        constants = Constants(**(CONSTANTS | IF_STRICT).get(name, {}))
        with patch.object(*STEPS[name]) if name in STEPS else nullcontext():
            fit = fit_quantile(submodels, replace(options, constants=constants))
        yield name, fit


def exact(seed, make, **given):
    model, causes, tau = make(seed)
    fits = variants(model._numeric, tau, **given)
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
            for key, b in ((name, fit.coefficients()), ("pooled", fit.pooled_coefficients())):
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
    args = arguments(__doc__, 30, ["simulated", "strict", "real"], match=True)
    makers = settings.outside() | settings.EXACT | settings.FLAWED | settings.SPECIAL
    makers["spread cause"] = settings.spread_cause
    makers = {name: make for name, make in makers.items() if args.match in name}
    strict = partial(exact, parts=IF_STRICT, tolerance=STRICT)
    for part, run in (("simulated", exact), ("strict", strict)):
        if part in args.only:
            runs = pd.concat({name: replicate(run, args.seeds, m) for name, m in makers.items()})
            title = f"{part}: {len(makers)} settings of {len(args.seeds)} runs"
            show(title, gains(runs.astype(int)))
    if "real" in args.only:
        listed = settings.beside_data("real_tables").ORDINARY | public_tables.MORE_ORDINARY
        cases = list(product(listed.values(), causes.SETTINGS))[: 4 if args.quick else None]
        ratios = replicate(loss_over_pooled, cases)
        sensors = replicate(sensor, SENSORS, real_data("light_tunnel.csv.gz"))
        table = {"over 2%": (ratios > 1.02).sum(), "worst": ratios.max(), "sensors": sensors.sum()}
        show(f"Held-out loss over the pooled fit's in {len(cases)} fits; and the tunnel", table)
