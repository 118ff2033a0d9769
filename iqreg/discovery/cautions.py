"""The warnings of a discovery run, which its result also keeps."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from iqreg._typing import Bools
from iqreg._validation import listing
from iqreg.discovery.complete_cases import CompleteCases
from iqreg.discovery.knowledge import UNCHECKED, Knowledge
from iqreg.discovery.near_copies import MIN_CORRELATION
from iqreg.discovery.network import DiscoveredNetwork
from iqreg.discovery.tables import NetworkTables
from iqreg.estimators.ksiqr import far_from_order_one
from iqreg.exceptions import DataWarning, DirectionWarning, FailedFitWarning, UnitsWarning

Cautions = Iterator[tuple[str, type[Warning]]]
_STRONG = 0.99
_NAMED = 6


def _some(phrases: Sequence[str]) -> str:
    rest = f"; and {len(phrases) - _NAMED} more" if len(phrases) > _NAMED else ""
    return "; ".join(phrases[:_NAMED]) + rest


def on_units(cases: CompleteCases) -> Cautions:
    columns = zip(cases.variables, cases.values.T, strict=True)
    if badly_scaled := [name for name, values in columns if far_from_order_one(values)]:
        yield (
            "KS-IQR's gamma and bandwidth assume residuals and columns of order 1, but "
            f"{listing(badly_scaled)} are not. Pass "
            "standardize='within', or use the unit-free estimator='adaptive'.",
            UnitsWarning,
        )


def on_wild_cells(cases: CompleteCases, wild: Bools, dropped: bool) -> Cautions:
    found = [
        f"{max(cases.values[wild[:, j], j], key=abs):g} in {cases.variables[j]!r}"
        for j in np.flatnonzero(wild.any(axis=0))
    ]
    if n := int(wild.any(axis=1).sum()):
        rows = f"Their {n} rows are" if n > 1 else "That row is"
        fate = "left out" if dropped else "kept, since KS-IQR runs as published"
        yield (
            f"Values far apart from the rest of their column: {_some(found)}. {rows} {fate}. If "
            "a value is a code for missing, set it to NaN.",
            DataWarning,
        )


def on_near_copies(names: Sequence[Hashable], originals: dict[int, int], merged: bool) -> Cautions:
    if pairs := [f"{names[j]!r} of {names[i]!r}" for j, i in originals.items()]:
        fate = (
            "Each pair is one node, and its links are listed under the second name."
            if merged
            else "Each stays a node, so a link of one may go to the other, or to neither. Pass "
            "variables= with one of each pair."
        )
        yield (
            f"Near-copies, correlated above {MIN_CORRELATION}: {_some(pairs)}. {fate}",
            DataWarning,
        )


def on_failures(tables: NetworkTables) -> Cautions:
    failures, table = tables.failures, tables.frequencies
    if len(failures):
        yield (
            f"{len(failures)} of {tables.n_fits} fits failed; see .failures. The first, of "
            f"{failures['target'][0]!r}, said: {failures['error'][0]}",
            FailedFitWarning,
        )
    tried = table["frequency"].notna() if tables.links is None else table["fits"] > 0
    failed = set(failures["target"])
    if unfitted := [t for t in table["target"][~tried].unique().tolist() if t not in failed]:
        yield (
            f"{listing(unfitted)} could not be fitted, so its causes are unknown. A variable must "
            "vary within the environments, and enough of them must leave it undisturbed.",
            FailedFitWarning,
        )


def conflicts(free: DiscoveredNetwork, knowledge: Knowledge) -> pd.DataFrame:
    """The sure arrows, of the network found without order and forbid, that those rule out."""
    edges, allowed = free.edges, knowledge.allowed
    evidence = ["mean_frequency"] if free.links is None else ["link", "direction"]
    ends = [[free.variables.index(name) for name in edges[end]] for end in ("source", "target")]
    against = ~allowed[tuple(np.array(ends, int))] & (edges[evidence].min(axis=1) > _STRONG)
    return edges.loc[against, ["source", "target", "basis"]].reset_index(drop=True)


def on_directions(network: DiscoveredNetwork) -> Cautions:
    bases = network.edges["basis"]
    if n := int((bases == UNCHECKED).sum()):
        why = (
            "votes cannot check that the environments are experiments"
            if network.links is None
            else "the data do not show the environments to be experiments"
        )
        yield (
            f"{n} of {len(bases)} arrows may point the wrong way: no named experiment is behind "
            f"them, and {why}. Between sites that merely differ, such arrows often lead backwards. "
            "Pass order= for what comes first, or targets= for what each experiment changed.",
            DirectionWarning,
        )
    if network.conflicts is not None:
        sure = network.conflicts[network.conflicts["basis"] != UNCHECKED]
        if pairs := [f"{a!r} -> {b!r}" for a, b, _ in sure.to_numpy()]:
            yield (
                f"The experiments speak strongly for arrows that you ruled out: {_some(pairs)}. "
                "The network follows your order and forbid; check them.",
                DirectionWarning,
            )
