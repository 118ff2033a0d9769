"""A million rows: time beside R's conquer and statsmodels' QuantReg, and memory."""

import shutil
import subprocess
import tempfile
import tracemalloc

import numpy as np
import statsmodels.api as sm
from common import arguments, model_of, show, timed

from iqreg.core.data import Spec
from iqreg.core.kernels import check_loss
from iqreg.core.objective import evaluate, prepare
from iqreg.core.scaling import standardised
from iqreg.datasets import make_random_scm

TAU = 0.5
CONQUER = """
suppressMessages(library(conquer)); n <- {n}
z <- matrix(readBin("{file}", "double", n * 21), n); x <- z[, 1:20]; y <- z[, 21]
times <- replicate(3, system.time(fit <<- conquer(x, y, tau = {tau}))[["elapsed"]])
cat(median(times), sprintf("%.15g", fit$coeff))
"""


def simulate(n, seed):
    return make_random_scm(n // 4, p=20, n_env=4, random_state=seed)


def conquer(x, y):
    """Its time without reading the data, and its coefficients; None if it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([x.T, y]).tofile(file.name)
        script = CONQUER.format(n=len(y), file=file.name, tau=TAU).replace("\n", ";").lstrip(";")
        run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if run.returncode:
        return None
    seconds, *params = map(float, run.stdout.split())
    return seconds, np.array(params)


def against_peers(sim):
    x, y = sim.data[sim.params.index].to_numpy(), sim.data["y"].to_numpy()
    design = sm.add_constant(x)

    def ours(errors=False, **options):
        res = model_of(sim).fit(TAU, progress=False, **options)
        if errors:  # they are computed on first use
            res.cov_params()
        return res

    seconds, reference = timed(lambda: sm.QuantReg(y, design).fit(TAU))
    fits = {"QuantReg": (seconds, reference.params)}
    if found := conquer(x, y):
        fits["conquer"] = found
    else:
        print("R's conquer is not installed; skipping it.")
    variants = {"iqreg pooled": {}, "with errors": {"errors": True}, "one thread": {"n_jobs": 1}}
    for name, options in variants.items():
        seconds, res = timed(lambda options=options: ours(gamma=0, **options), 5)
        fits[name] = seconds, res.params.to_numpy()
    least = check_loss(y - design @ reference.params, TAU).mean()
    table = {
        name: {
            "seconds": seconds,
            "times iqreg's": seconds / fits["iqreg pooled"][0],
            "excess check loss": check_loss(y - design @ params, TAU).mean() / least - 1,
            "largest gap in errors": np.max(np.abs(params - reference.params) / reference.bse),
        }
        for name, (seconds, params) in fits.items()
    }
    show(f"One pooled fit on {len(y):,} x 20", table)
    seconds, res = timed(ours)
    row = {"seconds": seconds, "share of QuantReg's": seconds / fits["QuantReg"][0]}
    show(
        "The default fit, with selection",
        [{**row, "exactly the causes": res.selected == sim.causes}],
    )


def growth(sim):
    def fit():
        return model_of(sim).fit(TAU, progress=False)

    seconds = timed(fit)[0]
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rows = len(sim.data)
    return {
        "rows": rows,
        "seconds": seconds,
        "peak MB": peak / 1e6,
        "designs": peak / (8 * 21 * rows),
    }


def one_pass(sim):
    scaled, columns = standardised(model_of(sim)._numeric.sample), np.arange(21)
    spec = Spec(TAU, 0.1, 0, 1.0, 20.0, True)
    work = prepare(scaled.data, spec, columns, columns)
    times = {
        "plain read": timed(scaled.data.x.sum, 7)[0],
        "objective, gradient and Hessian": timed(
            lambda: evaluate(scaled.data, spec, work, np.zeros(21)), 7
        )[0],
    }
    show("Nanoseconds per row", [{name: 1e9 * t / len(sim.data) for name, t in times.items()}])


if __name__ == "__main__":
    args = arguments(__doc__, 1)
    top = 100_000 if args.quick else 1_000_000
    model_of(simulate(top // 10, args.seed)).fit(TAU, progress=False)  # loads the compiled code
    large = simulate(top, args.seed)
    against_peers(large)
    show(
        "The default fit as rows grow",
        [growth(simulate(int(top * f), args.seed)) for f in (0.1, 0.3, 1)],
    )
    one_pass(large)
