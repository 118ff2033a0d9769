"""A table of several fits, for papers."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from iqreg._validation import count, lists_options
from iqreg.results.process import QuantileProcess
from iqreg.results.results import InvariantQuantRegResults

if TYPE_CHECKING:
    from iqreg.report.side_by_side import SideBySide


@lists_options
def side_by_side(
    fits: Iterable[InvariantQuantRegResults]
    | Mapping[Any, InvariantQuantRegResults]
    | QuantileProcess,
    *,
    caption: str | None = None,
    digits: int = 3,
) -> "SideBySide":
    """A column per fit, with a blank for each left-out term. It needs the extra ``tables``.

    Parameters
    ----------
    fits : list of results, mapping from heading to result, or QuantileProcess
    caption : str, optional
    digits : int
        Decimals of the coefficients and errors. A row whose error would print as 0 gets more.

    Returns
    -------
    SideBySide
        It has ``as_latex()`` and ``as_html()``.
    """
    from iqreg.report.side_by_side import SideBySide

    heads = [str(head) for head in fits] if isinstance(fits, Mapping) else []
    if isinstance(fits, Mapping | QuantileProcess):
        fits = [fits[key] for key in fits]
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, InvariantQuantRegResults) for fit in listed):
        raise TypeError(
            "side_by_side takes results of fit: a list, a mapping from heading to result, or a "
            "process."
        )
    return SideBySide(listed, heads, caption, count("digits", digits, 0))
