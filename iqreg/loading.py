"""Opening saved results."""

from typing import Any

from iqreg.discovery.network import DiscoveredNetwork
from iqreg.results.effect import EffectResults
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults
from iqreg.storage.archive import NewerFormatError, PathLike, damaged, read
from iqreg.storage.states import EFFECT, NETWORK, PROCESS

_CLASSES: dict[str, Any] = {
    EFFECT: EffectResults,
    NETWORK: DiscoveredNetwork,
    PROCESS: QuantileProcess,
}


def load(path: PathLike) -> Any:
    """Open a fit, a quantile process, an effect or a network that ``save`` wrote.

    Load only files that you trust: predicting runs the Python code in the saved formula.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    InvariantQuantRegResults, QuantileProcess, EffectResults or DiscoveredNetwork
    """
    state = read(path)
    try:
        kind = _CLASSES.get(state["kind"], InvariantQuantRegResults)  # which refuses a newer kind
        (result := kind.__new__(kind)).__setstate__(state)
    except NewerFormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path) from error
    return result
