"""The result of discovery: its tables, and the edges that pass the thresholds."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iqreg._validation import choice, flag, is_number, listing, suggestion
from iqreg.report.view import NetworkView
from iqreg.results.mixins import Summarised
from iqreg.storage.archive import PathLike, write
from iqreg.storage.states import read_network, write_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from iqreg.report.page import Page


_NONADJACENT = {
    "direction": 0.5,
    "directed": False,
    "tail": False,
    "reason": "the graph lacks the link",
}


def check_thresholds(thresholds: Any) -> tuple[float, float]:
    if np.shape(thresholds) != (2,) or not all(is_number(t) and 0 <= t <= 1 for t in thresholds):
        raise ValueError(
            "thresholds must be two shares between 0 and 1, for the largest and the mean "
            f"frequency over tau, such as (0.6, 0.3); got {thresholds!r}."
        )
    return float(thresholds[0]), float(thresholds[1])


def score_edges(found: Iterable[Hashable], known: Iterable[Hashable]) -> pd.Series:
    """Precision, recall and F1 of edges; precision is NaN if none was found."""
    found, known = set(found), set(known)
    hits = len(found & known)
    return pd.Series(
        {
            "precision": hits / len(found) if found else np.nan,
            "recall": hits / len(known) if known else np.nan,
            "f1": 2 * hits / (len(found) + len(known)) if found or known else np.nan,
            "true_positives": hits,
            "false_positives": len(found) - hits,
            "false_negatives": len(known) - hits,
        }
    )


@dataclass(frozen=True, eq=False)
class DiscoveredNetwork(Summarised):
    """What `discover` returns.

    Attributes
    ----------
    variables : list
    frequencies : DataFrame
        A row per ``source``, ``target`` and ``tau``: the number of ``fits`` that had a vote,
        and the ``frequency`` with which they supported the edge. For the graph that is the
        evidence for the link, less any against that direction. It is NaN if the target has no fit.
        ``basis`` is as in `edges`.
    failures : DataFrame
        A row per failed fit: ``target``, ``environments``, ``tau`` and ``error``.
    thresholds : (float, float)
        What the largest and the mean frequency over tau must exceed.
    orient : bool
        Whether an edge must also be more frequent than its reverse.
    n_fits : int
    links : DataFrame or None
        For the graph, a row per link: ``source`` and ``target``; the evidence for the ``link`` and
        for its ``direction``, which is 0.5 unless it is ``directed``; whether it acts only in a
        ``tail``; and the ``reason`` for any missing direction.
    coefficients : DataFrame or None
        For the graph, each directed link's ``coefficient`` and ``std_err`` at each ``tau``.
    disturbed : DataFrame or None
        For the graph, the detected or declared intervention targets, by environment and variable.
    logged : tuple
        The skewed variables that the graph and its coefficients take in logarithms.
    conflicts : DataFrame or None
        With ``order`` or ``forbid``, the arrows that they rule out and that the data alone would
        draw with evidence over 0.99, each with its ``basis``.
    warnings : tuple of str
    """

    variables: list[Hashable]
    frequencies: pd.DataFrame
    failures: pd.DataFrame
    thresholds: tuple[float, float]
    orient: bool
    n_fits: int
    links: pd.DataFrame | None = None
    coefficients: pd.DataFrame | None = None
    disturbed: pd.DataFrame | None = None
    logged: tuple[Hashable, ...] = ()
    conflicts: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    _call: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return write_network(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_network(state))

    def __repr__(self) -> str:
        return f"<DiscoveredNetwork: {len(self.variables)} variables, {len(self.edges)} edges>"

    def save(self, path: PathLike) -> None:
        """Write the result to a file that `iqreg.load` opens. It holds none of the rows."""
        write(self.__getstate__(), path)

    @property
    def _candidates(self) -> pd.DataFrame:
        by_edge = self.frequencies.groupby(["source", "target"], sort=False)["frequency"]
        return by_edge.agg(max_frequency="max", mean_frequency="mean").reset_index()

    @property
    def edges(self) -> pd.DataFrame:
        """The kept edges, with their largest and mean frequency over tau.

        The criterion is "i" if the largest frequency exceeds its threshold, and "ii" if
        only the mean does. For the graph there are also ``link``, ``direction`` and ``tail`` from
        `links`, and the ``coefficient`` at the tau nearest to 0.5.

        ``basis`` is what the direction rests on: your "order" or "forbid"; an "experiment" or an
        "activity" target that you named; the "data", where the environments behave as experiments
        do; or else "unchecked".
        """
        table, frequent, margin = self._thresholded()
        table = table[frequent & (margin > 0) if self.orient else frequent].reset_index(drop=True)
        ends = ["source", "target"]
        bases = table[ends].merge(self.frequencies.drop_duplicates(ends), "left", ends)["basis"]
        if self.coefficients is None:
            return table.assign(basis=bases)
        middle = self.coefficients[self.coefficients["tau"] == self._central_tau]
        slopes = dict(zip(map(tuple, middle[ends].to_numpy()), middle["coefficient"], strict=True))
        table = self._with_links(table, ends, ["link", "direction", "tail"])
        return table.assign(
            coefficient=[slopes.get(tuple(pair), np.nan) for pair in table[ends].to_numpy()],
            basis=bases,
        )

    @property
    def _central_tau(self) -> float:
        return float(min(self.frequencies["tau"].unique(), key=lambda tau: abs(tau - 0.5)))

    def _with_links(self, table: pd.DataFrame, ends: list[str], columns: list[str]) -> pd.DataFrame:
        """Join those columns of `links`. Low thresholds also keep pairs that the graph lacks."""
        if self.links is None:
            return table
        links = {
            frozenset((row["source"], row["target"])): row for row in self.links.to_dict("records")
        }
        rows = []
        for pair, share in zip(table[ends].to_numpy(), table["mean_frequency"], strict=True):
            rows.append(links.get(frozenset(pair), _NONADJACENT | {"link": share}))
            if rows[-1]["directed"] and rows[-1]["source"] != pair[0]:
                rows[-1] = rows[-1] | {"direction": 1 - rows[-1]["direction"]}
        return table.join(pd.DataFrame(rows, columns=columns))

    def _thresholded(self) -> tuple[pd.DataFrame, pd.Series, Any]:
        """All edges, whether each passes a threshold, and mean frequency less its reverse's."""
        table = self._candidates
        # 1e-12 keeps rounding error from passing a frequency that equals its threshold.
        first = table["max_frequency"] > self.thresholds[0] + 1e-12
        second = table["mean_frequency"] > self.thresholds[1] + 1e-12
        table["criterion"] = np.where(first, "i", "ii")
        mean = table.set_index(["source", "target"])["mean_frequency"]
        margin = mean.to_numpy() - mean.swaplevel().reindex(mean.index).fillna(0).to_numpy()
        return table, first | second, np.round(margin, 11)

    @property
    def undirected(self) -> pd.DataFrame:
        """Links whose direction is not identified: both directions are frequent, and equally so.

        The columns are ``first``, ``second`` and their ``mean_frequency``. With ``orient=False``
        they are in `edges` too, in both directions. The graph adds ``link`` and ``reason``.
        """
        table, frequent, margin = self._thresholded()
        table = table.rename(columns={"source": "first", "target": "second"})
        ties = table[frequent & (margin == 0)]
        pairs = map(frozenset, zip(ties["first"], ties["second"], strict=True))
        once = ~pd.Series(pairs, ties.index, object).duplicated()
        ties = ties.loc[once, ["first", "second", "mean_frequency"]].reset_index(drop=True)
        return self._with_links(ties, ["first", "second"], ["link", "reason"])

    def with_thresholds(self, thresholds: tuple[float, float]) -> "DiscoveredNetwork":
        """The network under other thresholds, without fitting again."""
        checked = check_thresholds(thresholds)
        call = self._call and f"{self._call}.with_thresholds({checked})"
        return replace(self, thresholds=checked, _call=call)

    def score(self, known: Any, *, directed: bool = True) -> pd.Series:
        """Precision, recall and F1 of the directed edges.

        ``known`` is (source, target) pairs, a table with those columns, or a networkx graph.
        With ``directed=False`` all links count, whatever their direction.
        """
        if isinstance(known, pd.DataFrame):
            named = {"source", "target"} <= set(known.columns)
            known = (known[["source", "target"]] if named else known).to_numpy()
        pairs = [tuple(pair) for pair in getattr(known, "edges", known)]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError("known must hold (source, target) pairs, or have those two columns.")
        unknown = sorted({end for pair in pairs for end in pair} - set(self.variables), key=str)
        if unknown:
            raise ValueError(
                f"The known edges name {listing(unknown)}, which discovery did not include."
                f"{suggestion(unknown[0], self.variables)} The variables are "
                f"{listing(self.variables, 12)}."
            )
        estimated = [tuple(pair) for pair in self.edges[["source", "target"]].to_numpy()]
        if flag("directed", directed):
            return score_edges(estimated, pairs)
        estimated += map(tuple, self.undirected[["first", "second"]].to_numpy())
        return score_edges(map(frozenset, estimated), map(frozenset, pairs))

    def to_networkx(self) -> Any:
        """A ``networkx.DiGraph`` of all variables, with the frequencies on its edges."""
        try:
            import networkx
        except ImportError as error:
            raise ImportError("to_networkx needs networkx: pip install networkx") from error
        graph = networkx.from_pandas_edgelist(
            self.edges, edge_attr=True, create_using=networkx.DiGraph
        )
        graph.add_nodes_from(self.variables)
        return graph

    def _view(self) -> NetworkView:
        fits = self.frequencies.groupby("target", sort=False)["fits"].sum()
        return NetworkView(
            self.edges,
            self.undirected,
            self.disturbed,
            self.conflicts,
            self.logged,
            list(fits.index[fits == 0]),
            self._central_tau,
            self.thresholds,
            self.orient,
            self.n_fits,
            len(self.failures),
            self.warnings,
        )

    def summary(self) -> "Summary":
        """The kept edges, and the links of unknown direction."""
        from iqreg.report.network_summary import network_summary

        return network_summary(self._view())

    def _page(self) -> "Page":
        from iqreg.report.assumptions import of_network
        from iqreg.report.network_summary import network_summary
        from iqreg.report.page import Page, Plot

        plot = Plot("The network. A line with no arrow has an unknown direction.", self.plot)
        title, view = f"A network of {len(self.variables)} variables", self._view()
        return Page(title, network_summary(view), [plot], list(of_network(view)), self._call)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The network. A line's width follows its evidence, and one with no arrow is undirected."""
        from iqreg.report.plots.network import graph_network, vote_network

        if self.links is not None:
            return graph_network(
                self.variables, replace(self, orient=True).edges, self.undirected, ax
            )
        return vote_network(self.variables, self.edges, self.undirected, ax)

    def plot_frequencies(self, *, over_tau: str = "mean", ax: "Axes | None" = None) -> "Figure":
        """A map of every candidate edge's "mean" or "max" frequency over tau."""
        from iqreg.report.plots.network import frequency_map

        column = f"{choice('over_tau', over_tau, ('mean', 'max'))}_frequency"
        shares = self._candidates.pivot(index="source", columns="target", values=column)
        shares = shares.reindex(index=self.variables, columns=self.variables)
        return frequency_map(shares, self.edges, f"{over_tau.capitalize()} frequency over τ", ax)
