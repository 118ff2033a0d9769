"""Jupyter display for anything that has a summary."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Summarised:
    def summary(self) -> "Summary":
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
