"""The two grades of a cause, and the sizes to report, in worlds with the flaws of real data."""

import numpy as np
import pandas as pd
import settings
from common import arguments, replicate, show

from iqreg import InvariantQuantReg

HOPELESS = "confounder_shifted"  # no data can expose it


def run(seed, name):
    data, causes = settings.beside_data("stress_worlds").WORLDS[name](seed)
    res = InvariantQuantReg.from_formula("y ~ .", data, "env").fit(
        data.attrs["tau"], progress=False
    )
    row = {"verdict none": res.verdict == "none"}
    for grade, found in (("cause", res.causes), ("tested", res.tested_causes)):
        row[f"a false {grade}"] = bool(set(found) - set(causes))
        row[f"share {grade}"] = len(set(found) & set(causes)) / len(causes)
    roles = res.roles().loc[[name for name in res.causes if name in causes]]
    truth = roles["column"].map(data.attrs["beta"]).dropna()
    limits = roles.loc[truth.index, ["coef_without_lower", "coef_without_upper"]].to_numpy().T
    covered = np.mean((limits[0] < truth) & (truth < limits[1])) if len(truth) else np.nan
    return row | {"sizes covered": covered, "x6 confirmed": "x6" in res.causes}


if __name__ == "__main__":
    args = arguments(__doc__, 100, match=True)
    names = [name for name in settings.beside_data("stress_worlds").WORLDS if args.match in name]
    table = pd.DataFrame({name: replicate(run, args.seeds, name).mean() for name in names}).T
    table.loc[f"mean, without {HOPELESS}"] = table.drop(HOPELESS, errors="ignore").mean()
    show(f"{len(args.seeds)} runs", table)
