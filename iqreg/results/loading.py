"""Opening saved results."""

from typing import Any

from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.specification import NumericDesign, Specification
from iqreg.storage.archive import PathLike
from iqreg.storage.states import FIT, from_file


def load(path: PathLike) -> Any:
    """Open a fit or a quantile process that ``save`` wrote.

    Load only files that you trust: predicting runs the Python code in the saved formula.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    InvariantQuantRegResults or QuantileProcess
    """
    saved = from_file(path)
    model, numeric = Specification(saved.design), NumericDesign(saved.design, saved.extra)
    if saved.kind == FIT:
        return InvariantQuantRegResults(model, numeric, saved.records[0])
    return QuantileProcess(model, numeric, saved.records)
