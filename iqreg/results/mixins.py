"""Saving, reports and display in Jupyter, for the result classes that have them."""

from typing import TYPE_CHECKING, Any

from iqreg.storage.archive import PathLike, replacing, write
from iqreg.storage.states import Saved, from_state, to_state

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from iqreg.report.page import Page


class Saveable:
    """A result whose pickles and files hold one versioned state."""

    def _saved(self) -> Saved:
        raise NotImplementedError

    def _restore(self, saved: Saved) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return to_state(self._saved())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(from_state(state))

    def save(self, path: PathLike) -> None:
        """Write the result to a file that `iqreg.load` opens.

        The file holds the variables that the formula reads, so share it as you would the data.
        """
        write(self.__getstate__(), path)


class Summarised:
    def summary(self) -> "Summary":
        raise NotImplementedError

    def _page(self) -> "Page":
        raise NotImplementedError

    def report(self, path: PathLike) -> None:
        """Write one HTML page with the findings, tables, plots, assumptions, call and version.

        It needs no network. It holds no table of the rows, though a plot may show them.
        """
        from iqreg.report.page import render

        with replacing(path) as file:
            file.write(render(self._page()).encode("utf-8", "replace"))

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
