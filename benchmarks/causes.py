"""What the default confirms and what it drops, on simulators and tables that others made."""

import numpy as np
import pandas as pd
import settings
from common import arguments, replicate, show

from iqreg import InvariantQuantReg

# Package, table, formula and environment, as in real_tables.py. The later column is the last.
MORE_WITH_LATER = {
    "STAR, second grade": ("AER", "STAR", "math2 ~ math1 + gender + math3", "schoolid2"),
    "STAR, reading": ("AER", "STAR", "read2 ~ read1 + lunchk + gender + read3", "school2"),
    "STAR, maths": ("AER", "STAR", "mathk ~ stark + gender + ethnicity + math1", "schoolk"),
    "opt, baseline": ("medicaldata", "opt", "BL_PD_avg ~ Age + Group + V5_PD_avg", "Clinic"),
    "opt, third visit": (
        "medicaldata",
        "opt",
        "V3_PD_avg ~ Group + BL_PD_avg + V5_PD_avg",
        "Clinic",
    ),
    "bdf, language": ("mlmRev", "bdf", "langPRET ~ IQ_verb + ses + sex + langPOST", "schoolNR"),
    "bdf, arithmetic": ("mlmRev", "bdf", "aritPRET ~ IQ_perf + sex + aritPOST", "denomina"),
    "ScotsSec": ("mlmRev", "ScotsSec", "verbal ~ sex + social + attain", "second"),
    "College": (
        "AER",
        "CollegeDistance",
        "score ~ gender + fcollege + income + education",
        "ethnicity",
    ),
    "ames": (
        "modeldata",
        "ames",
        "Gr_Liv_Area ~ Year_Built + Lot_Area + Sale_Price",
        "Neighborhood",
    ),
    "diamonds": ("ggplot2", "diamonds", "np.log(carat) ~ depth + table + np.log(price)", "color"),
    "Hitters": ("ISLR", "Hitters", "Hits ~ Years + Walks + Salary", "Division"),
}
MORE_ORDINARY = {
    "Exam": ("mlmRev", "Exam", "normexam ~ standLRT + sex + intake", "school"),
    "Hsb82": ("mlmRev", "Hsb82", "mAch ~ ses + minrty + sx", "school"),
    "CPS1988": (
        "AER",
        "CPS1988",
        "np.log(wage) ~ education + experience + ethnicity + smsa + parttime",
        "region",
    ),
    "bdf": ("mlmRev", "bdf", "langPOST ~ langPRET + IQ_verb + ses + sex", "schoolNR"),
    "ScotsSec": ("mlmRev", "ScotsSec", "attain ~ verbal + sex + social", "second"),
    "Produc": (
        "plm",
        "Produc",
        "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
        "region",
    ),
    "mpg": ("ggplot2", "mpg", "hwy ~ displ + cyl + year", "manufacturer"),
    "airquality": ("datasets", "airquality", "np.log(Ozone) ~ Solar_R + Wind + Temp", "Month"),
    "Guns": (
        "AER",
        "Guns",
        "np.log(violent) ~ law + prisoners + density + income + afam + male",
        "year",
    ),
    "Wage": ("ISLR", "Wage", "logwage ~ age + education + jobclass + health_ins", "year"),
    "Males": ("plm", "Males", "wage ~ school + exper + union + married", "industry"),
    "txhousing": (
        "ggplot2",
        "txhousing",
        "np.log(sales) ~ np.log1p(listings) + np.log(median) + inventory",
        "year",
    ),
}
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
    tables = settings.beside_data("real_tables")
    data, formula = tables.load(*table)

    def loss(tau, levels, **options):
        return tables.held_out_loss(
            data, formula, tau, lambda train: _fit(train, formula, tau, levels, **options)
        )

    return {
        f"{tau}{', intercepts' * levels}": loss(tau, levels) / loss(tau, levels, gamma=0)
        for tau, levels in SETTINGS
    }


def each_table(function, tables, quick):
    names = list(tables)[: 2 if quick else None]
    return replicate(function, [tables[name] for name in names]).set_axis(names)


if __name__ == "__main__":
    args = arguments(__doc__, 50, ["outside", "own", "later", "ordinary"])
    own = settings.FLAWED | settings.SPECIAL
    for part, worlds in (("outside", settings.outside), ("own", lambda: own)):
        if part in args.only:
            rows = {name: replicate(recovery, args.seeds, w).mean() for name, w in worlds().items()}
            table = pd.DataFrame(rows).T
            show(f"{len(args.seeds)} runs", pd.concat([table, table.mean().to_frame("mean").T]))
    if "later" in args.only:
        for tables in (settings.beside_data("real_tables").WITH_LATER, MORE_WITH_LATER):
            table = each_table(later_column, tables, args.quick)
            show(
                "A column measured after the response",
                pd.concat([table, table.sum().to_frame("all").T]),
            )
    if "ordinary" in args.only:
        for tables in (settings.beside_data("real_tables").ORDINARY, MORE_ORDINARY):
            show(
                "Held-out loss over the pooled fit's",
                table := each_table(loss_over_pooled, tables, args.quick),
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
