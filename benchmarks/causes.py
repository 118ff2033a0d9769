"""What the default confirms and what it drops, on simulators and tables that others made."""

import numpy as np
import pandas as pd
import public_tables
import settings
from common import arguments, replicate, show

from iqreg import InvariantQuantReg

SETTINGS = [(tau, levels) for levels in (False, True) for tau in (0.5, 0.9)]


def recovery(seed, make):
    posed, causes, tau = make(seed)
    res = posed.fit(tau, progress=False)
    return {
        "selected: exact": res.selected == list(causes),
        "selected: a false term": bool(set(res.selected) - set(causes)),
        "causes: a false term": bool(set(res.causes) - set(causes)),
        "causes: share found": len(set(res.causes) & set(causes)) / len(causes),
        "set aside": bool(res.set_aside),
    }


def model(data, formula, levels):
    return InvariantQuantReg.from_formula(
        formula, data, "env", env_intercepts=levels, eval_env={"np": np}
    )


def _fit(data, formula, tau, levels, **options):
    return model(data, formula, levels).fit(tau, progress=False, **options)


def later_column(table):
    data, formula = settings.beside_data("real_tables").load(*table)
    fits, later = [_fit(data, formula, *each) for each in SETTINGS], formula.split()[-1]
    return {
        "fits": len(fits),
        "selected, in a set that holds": sum(
            later in f.selected and f.verdict != "none" for f in fits
        ),
        "confirmed": sum(later in f.causes for f in fits),
    }


def loss_over_pooled(table):
    helpers = settings.beside_data("real_tables")
    data, formula = helpers.load(*table)

    def loss(tau, levels, **options):
        return helpers.held_out_loss(
            data, formula, tau, lambda train: _fit(train, formula, tau, levels, **options)
        )

    return {
        f"{tau}{', intercepts' * levels}": loss(tau, levels) / loss(tau, levels, gamma=0)
        for tau, levels in SETTINGS
    }


def each_table(function, listed, quick):
    names = list(listed)[: 2 if quick else None]
    return replicate(function, [listed[name] for name in names]).set_axis(names)


if __name__ == "__main__":
    args = arguments(__doc__, 50, ["outside", "own", "later", "ordinary"])
    own = settings.FLAWED | settings.SPECIAL
    for part, worlds in (("outside", settings.outside), ("own", lambda: own)):
        if part in args.only:
            rows = {name: replicate(recovery, args.seeds, w).mean() for name, w in worlds().items()}
            table = pd.DataFrame(rows).T
            show(f"{len(args.seeds)} runs", pd.concat([table, table.mean().to_frame("mean").T]))
    if "later" in args.only:
        first = settings.beside_data("real_tables").WITH_LATER
        for listed in (first, public_tables.MORE_WITH_LATER, public_tables.UNSEEN_WITH_LATER):
            table = each_table(later_column, listed, args.quick)
            show(
                "A column measured after the response",
                pd.concat([table, table.sum().to_frame("all").T]),
            )
    if "ordinary" in args.only:
        first = settings.beside_data("real_tables").ORDINARY
        for listed in (first, public_tables.MORE_ORDINARY, public_tables.UNSEEN_ORDINARY):
            show(
                "Held-out loss over the pooled fit's",
                table := each_table(loss_over_pooled, listed, args.quick),
            )
            ratios = table.to_numpy()
            show(
                "Over all fits",
                [
                    {
                        "within 2%": (ratios <= 1.02).mean(),
                        "mean": ratios.mean(),
                        "worst": ratios.max(),
                    }
                ],
            )
