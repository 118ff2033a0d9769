"""Opening saved results."""

from typing import Any

from iqreg.results.effect import EffectResults
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.specification import NumericDesign, Specification
from iqreg.storage.archive import PathLike
from iqreg.storage.states import EFFECT, FIT, from_file, from_state


def load(path: PathLike) -> Any:
    """Open a fit, a quantile process or an effect that ``save`` wrote.

    Load only files that you trust: predicting runs the Python code in the saved formula.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    InvariantQuantRegResults, QuantileProcess or EffectResults
    """
    return from_file(path, _restore)


def _restore(state: dict[str, Any]) -> Any:
    if state["kind"] == EFFECT:
        effect = EffectResults.__new__(EffectResults)
        effect.__setstate__(state)
        return effect
    saved = from_state(state)
    model, numeric = Specification(saved.design), NumericDesign(saved.design, saved.extra)
    if saved.kind == FIT:
        return InvariantQuantRegResults(model, numeric, saved.records[0])
    return QuantileProcess(model, numeric, saved.records)
