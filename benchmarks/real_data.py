"""Leave one environment out on the Beijing air data and on CPS1988."""

from common import arguments, real_data, show

from iqreg import InvariantQuantReg

STUDIES = {
    "beijing_air.csv.gz": "PM25 ~ PM10 + SO2 + NO2 + CO + O3 + TEMP + PRES + DEWP + RAIN + WSPM",
    "cps1988.csv.gz": "np.log(wage) ~ . + I(experience ** 2)",
}

if __name__ == "__main__":
    args = arguments(__doc__, 1)
    for file, formula in STUDIES.items():
        data = real_data(file).iloc[:: 10 if args.quick else 1]
        model, rows = InvariantQuantReg.from_formula(formula, data, env="env"), {}
        for tau in (0.5, 0.9):
            for gamma in ("auto", "cv"):
                found = model.cross_validate(tau, gamma=gamma, n_jobs=-1, progress=False)
                scores = found.overall
                rows[tau, gamma] = [
                    *scores["loss"],
                    *scores["coverage"],
                    found.table["fallback"].sum(),
                ]
            rows[tau, "pooled"] = [*scores["pooled_loss"], *scores["pooled_coverage"], 0]
        names = ["mean loss", "worst loss", "mean coverage", "worst coverage", "no set passed"]
        show(
            f"{file}: {formula}",
            {name: {key: row[i] for key, row in rows.items()} for i, name in enumerate(names)},
        )
