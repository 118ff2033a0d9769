"""Each environment's distribution of the residuals."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iqreg._typing import Floats
from iqreg.report.plots import style

_MOST_NAMED, _MOST_STEPS = 14, 500


def distributions(
    curves: Mapping[object, tuple[Floats, Floats]],
    response: str,
    tau: float,
    censored: bool,
    ax: Axes | None,
) -> Figure:
    """``curves`` has, by environment, the sorted residuals and their distribution function."""
    fig, ax = style.axes(ax, 7.2, 4.4)
    named, lines = len(curves) <= _MOST_NAMED, []
    for i, (r, cdf) in enumerate(curves.values()):
        shown = np.unique(np.linspace(0, len(r) - 1, _MOST_STEPS).astype(int))
        look = style.line_style(i) if named else {"color": style.BLUE, "alpha": 0.35}
        lines += ax.step(
            np.r_[r[0], r[shown]], np.r_[0, cdf[shown]], where="post", linewidth=1.1, **look
        )
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    ax.axhline(tau, color=style.GREY, linewidth=0.6)
    fit = ax.plot(0, tau, "o", color="black", markerfacecolor="white", zorder=5)
    low, high = np.quantile(np.concatenate([r for r, _ in curves.values()]), [0.005, 0.995])
    if high > low:
        ax.set_xlim(min(low, 0) - 0.05 * (high - low), max(high, 0) + 0.05 * (high - low))
    ax.set_ylim(0, 1.01)
    ax.set_xlabel(f"Residual of {style.text(response, 45)}")
    ax.set_ylabel("Share at or below" + ", by Kaplan-Meier" * censored)
    labels = style.texts(curves, 20) if named else ["an environment"]
    ax.legend(
        [*fit, *lines[: len(labels)]],
        [f"the fit, τ = {tau:g}", *(f" {label}" for label in labels)],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
    )
    return fig
