"""Opening saved results."""

from typing import Any

from iqreg.results.archive import PathLike, read, unseal
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults

_CLASSES: dict[str, Any] = {cls._kind: cls for cls in (InvariantQuantRegResults, QuantileProcess)}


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
    state = read(path)
    content = unseal(state)
    if state["kind"] not in _CLASSES:
        raise ValueError(
            f"{path} holds a {state['kind']!r}, which needs a newer iqreg; upgrade it."
        )
    result = object.__new__(_CLASSES[state["kind"]])
    result._restore(content)
    return result
