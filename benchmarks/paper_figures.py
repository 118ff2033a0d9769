"""Figures 1 to 4 of Fu and Jiang, with the default estimator added."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import OUTPUT, arguments, model_of, replicate, show

from iqreg.baselines import EILLS, ICP, IRM, AnchorRegression
from iqreg.datasets import make_model1, make_model2, make_model3
from iqreg.report.plots.style import line_style

# As in the paper, these three get the setting that comes nearest the truth in each run.
ORACLES = {
    "IRM": (IRM, "gamma", (1e-3, 0.01, 0.1, 1, 10)),
    "Anchor": (AnchorRegression, "gamma", (1, 2, 5, 20, 100)),
    "ICP": (ICP, "alpha", (0.01, 0.05, 0.2)),
}
SELECTING = ["default", "KS-IQR", "EILLS"]


def baseline(method, sim):
    return method.from_formula("y ~ .", sim.data, env="env")


def fits(sim, taus):
    model, found = model_of(sim), {"EILLS": baseline(EILLS, sim).fit().params}
    for tau in taus:
        suffix = f", τ = {tau}" if len(taus) > 1 else ""
        found["KS-IQR" + suffix] = model.fit(tau, estimator="ks-iqr", progress=False).params
        found["default" + suffix] = model.fit(tau, progress=False).params
    return found


def model1(seed, n, case, with_icp):
    sim = make_model1(n, case=case, random_state=seed)
    names = sim.params.index
    metric = sim.data[names].cov().to_numpy() if case == "i" else np.eye(12)

    def error(params):
        gap = (params[names] - sim.params).to_numpy()
        return gap @ metric @ gap

    found = fits(sim, [0.5])
    for name, (method, option, values) in ORACLES.items():
        if name != "ICP" or seed in with_icp:
            model = baseline(method, sim)
            found[name] = min((model.fit(**{option: value}).params for value in values), key=error)
    row = {}
    for name, params in found.items():
        row |= {
            ("error", name): error(params),
            ("x1", name): params["x1"],
            ("x8", name): params["x8"],
        }
        for kind, terms in (("causes", sim.causes), ("spurious", sim.spurious)):
            row[kind, name] = (params[terms] != 0).sum()
    return row


def selection(seed, make, n, options, term, taus):
    found = fits(make(n, random_state=seed, **options), taus)
    return {name: params[term] != 0 for name, params in found.items()}


def curves(ax, table, ylabel, title="", **options):
    for i, name in enumerate(table):
        ax.plot(
            table.index,
            table[name],
            marker="o",
            markersize=3,
            label=name,
            **{**line_style(i), **options},
        )
    ax.set(xscale="log", xlabel="Rows per environment", ylabel=ylabel, title=title)
    ax.set_xticks(table.index, table.index)
    ax.minorticks_off()


def figure1(seeds, sizes):
    fig, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for row, case, label in zip(axes, ("i", "ii"), ("Normal noise", "Heavy tails"), strict=True):
        runs = {n: replicate(model1, seeds, n, case, seeds[:4]) for n in sizes}
        for table in runs.values():
            table.columns = pd.MultiIndex.from_tuples(table.columns)
        means = pd.DataFrame({n: table.mean() for n, table in runs.items()}).T
        show(f"Model 1 ({case}): mean squared error", means["error"])
        show("median", pd.DataFrame({n: table["error"].median() for n, table in runs.items()}).T)
        show("terms selected", means[["causes", "spurious"]].loc[:, (slice(None), SELECTING)])
        order = [*SELECTING, *ORACLES]
        curves(row[0], means["error"][order], "Mean squared error", label)
        row[0].set_yscale("log")
        curves(row[1], means["causes"][SELECTING], "")
        curves(
            row[1],
            means["spurious"][SELECTING],
            "Terms selected, of 3",
            "Causes (solid), spurious (dotted)",
            linestyle=":",
        )
        draws = runs[min(sizes, key=lambda n: abs(n - 500))]
        for i, name in enumerate(order):
            row[2].scatter(
                draws["x1", name], draws["x8", name], s=12, alpha=0.6, color=line_style(i)["color"]
            )
        row[2].plot(3, 0, "k+", markersize=18)
        row[2].set(
            xlabel="Coefficient of x1",
            ylabel="Coefficient of x8",
            title="Estimates at n = 500; + is the truth",
        )
    fig.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return fig


def figure2(seeds, sizes):
    fig, axes = plt.subplots(2, 1, figsize=(9, 7), layout="constrained")
    model, gammas = (
        model_of(make_model1(300, random_state=seeds[0])),
        [0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000],
    )
    for ax, options in zip(
        axes, ({"estimator": "ks-iqr", "bandwidth": 0.1}, {"estimator": "adaptive"}), strict=True
    ):
        path = model.gamma_path(gammas, progress=False, **options)
        print(options, path.summary(), sep="\n")
        path.plot(ax=ax)
        ax.set_title(options["estimator"])
    return fig


def selection_figure(seeds, sizes, make, cases, term, taus):
    fig, axes = plt.subplots(
        2,
        len(cases),
        figsize=(2.5 + 3.6 * len(cases), 6.5),
        layout="constrained",
        squeeze=False,
        sharey=True,
    )
    for column, (title, options) in zip(axes.T, cases.items(), strict=True):
        shares = pd.DataFrame(
            {n: replicate(selection, seeds, make, n, options, term, taus).mean() for n in sizes}
        ).T
        show(f"{title}: share of runs that select {term}", shares.T.sort_index())
        for ax, name in zip(column, ("KS-IQR", "default"), strict=True):
            table = shares.filter(like=name).rename(columns=lambda label: label.split(", ")[1])
            curves(
                ax,
                table.assign(EILLS=shares["EILLS"]),
                f"Share selecting {term}",
                f"{title}: {name}",
            )
    fig.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return fig


def figure3(seeds, sizes):
    return selection_figure(
        seeds, sizes, make_model2, {"Model 2": {}}, "x4", [0.1, 0.3, 0.5, 0.7, 0.9]
    )


def figure4(seeds, sizes):
    cases = {f"Model 3 ({case})": {"case": case} for case in ("i", "ii", "iii")}
    return selection_figure(seeds, sizes, make_model3, cases, "x3", [0.5, 0.6, 0.7, 0.8, 0.9])


if __name__ == "__main__":
    args = arguments(__doc__, 30, ["1", "2", "3", "4"])
    OUTPUT.mkdir(exist_ok=True)
    for number, draw in enumerate((figure1, figure2, figure3, figure4), 1):
        if str(number) in args.only:
            sizes = [100, 500] if args.quick else [100, 200, 500, 1000, 2000]
            draw(args.seeds, sizes).savefig(OUTPUT / f"figure{number}.png", dpi=90)
