"""The length of the default summary, and how often score tests give the roles that refits do."""

from unittest.mock import patch

import pandas as pd
import settings
from common import arguments, model_of, replicate, show

from iqreg import InvariantQuantReg
from iqreg.datasets import make_random_scm, make_world
from iqreg.selection import score_tests


def lines(table, tau):
    data, formula = settings.beside_data("real_tables").load(*table)
    res = InvariantQuantReg.from_formula(formula, data, "env").fit(tau, progress=False)
    short, detailed = res.summary(), res.summary(details=True)
    terms = len(short.shown[1].cells)
    return {
        "short": len(str(short).splitlines()) - terms,
        "detailed": len(str(detailed).splitlines()) - terms,
    }


def agreement(seed):
    sim = (
        make_world("drift", random_state=seed)
        if seed % 2
        else make_random_scm(600, n_env=3, random_state=seed)
    )
    tau = (0.5, 0.9)[seed // 2 % 2]
    quick = model_of(sim).fit(tau, progress=False).roles()
    with patch.object(score_tests, "_apply", lambda selector: False):
        refitted = model_of(sim).fit(tau, progress=False).roles()
    same = (quick[["role", "tested"]] == refitted[["role", "tested"]]).all(axis=1)
    return {"terms": len(same), "with the same role and grade": same.sum()}


if __name__ == "__main__":
    args, tables = arguments(__doc__, 60), settings.beside_data("real_tables")
    listed = [*tables.ORDINARY.values(), *tables.WITH_LATER.values()]
    found = pd.concat([replicate(lines, listed, tau) for tau in (0.5, 0.9)])
    show("Lines beside the rows of terms", found.agg(["median", "max"]))
    show("Score tests against refits", [replicate(agreement, args.seeds).sum()])
