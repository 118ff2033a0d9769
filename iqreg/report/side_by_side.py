"""Several fits in one table, laid out by maketables."""

import re
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from iqreg.report.tables import html_text, latex_text


class SideBySide:
    """What `iqreg.side_by_side` returns. Jupyter shows it as a table.

    maketables takes names as markup, and rewrites some of them. So it is given placeholders,
    and the escaped names go into its output.
    """

    def __init__(
        self, fits: Sequence[Any], heads: Sequence[str], caption: str | None, digits: int
    ) -> None:
        try:
            import maketables
        except ImportError as error:
            raise ImportError("side_by_side needs maketables: pip install maketables") from error
        self._names: dict[str, int] = {}
        blank = "not selected" + ", or not estimable" * any(fit.params.hasnans for fit in fits)
        self._table: Any = maketables.ETable(
            [self._with_placeholders(fit) for fit in fits],
            model_heads=[self._token(head) for head in heads] or None,
            caption=caption and self._token(caption),
            coef_fmt=f"b:.{digits}f \n (se:.{digits}f)",
            notes=f"Standard errors in brackets, given the selection. A blank is {blank}.",
        )

    def _token(self, name: str) -> str:
        return f"IQREG{self._names.setdefault(str(name), len(self._names))}X"

    def _with_placeholders(self, fit: Any) -> Any:
        return SimpleNamespace(
            __maketables_coef_table__=fit.__maketables_coef_table__.rename(index=self._token),
            __maketables_depvar__=self._token(fit.__maketables_depvar__),
            __maketables_stat__=fit.__maketables_stat__,
            __maketables_default_stat_keys__=fit.__maketables_default_stat_keys__,
            __maketables_stat_labels__=fit.__maketables_stat_labels__,
        )

    def _named(self, text: str, escape: Callable[[str], str]) -> str:
        names = list(self._names)
        return re.sub(r"IQREG(\d+)X", lambda match: escape(names[int(match[1])]), text)

    def as_latex(self) -> str:
        """The table for LaTeX; it needs booktabs, makecell, tabularx and threeparttable."""
        return self._named(self._table.make(type="tex"), latex_text)

    def as_html(self) -> str:
        """The table as HTML."""
        return self._named(self._table.make(type="gt").as_raw_html(), html_text)

    def _repr_html_(self) -> str:
        return self.as_html()
