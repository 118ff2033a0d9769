"""Held-out loss on ordinary tables, where the pooled fit is hard to beat."""

import pandas as pd
from common import MULTI_SITE, arguments, multi_site, real_data, show

from iqreg import InvariantQuantReg

FILES = {
    "Wages": ("cps1988.csv.gz", "np.log(wage) ~ . + I(experience ** 2)"),
    "Air": (
        "beijing_air.csv.gz",
        "PM25 ~ PM10 + SO2 + NO2 + CO + O3 + TEMP + PRES + DEWP + RAIN + WSPM",
    ),
    "Bikes": ("bike_daily.csv", "cnt ~ temp + hum + windspeed + workingday"),
}


def model(name, levels):
    if name in MULTI_SITE:
        return multi_site(name, env_intercepts=levels)
    file, formula = FILES[name]
    return InvariantQuantReg.from_formula(formula, real_data(file), "env", env_intercepts=levels)


if __name__ == "__main__":
    args, rows = arguments(__doc__, 1), {}
    for name in ["Bikes", "Exam"] if args.quick else [*FILES, *MULTI_SITE]:
        rows[name] = {}
        for levels in (False, True):
            for tau in (0.5, 0.9):
                fitted = model(name, levels)
                mean = fitted.cross_validate(tau, n_jobs=-1, progress=False).overall.loc["mean"]
                verdict = fitted.fit(tau, progress=False).verdict
                rows[name][f"{tau}{', intercepts' * levels}"] = (
                    f"{mean['loss'] / mean['pooled_loss'] - 1:+.1%} {verdict}"
                )
    show("Held-out loss over the pooled fit's, and the verdict on all rows", pd.DataFrame(rows).T)
