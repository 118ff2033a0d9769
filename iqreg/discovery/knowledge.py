"""What the analyst declares: intervention targets, an order in time, and forbidden arrows."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from iqreg._typing import Bools, Ints
from iqreg._validation import listing, suggestion
from iqreg.design.environments import find_environments
from iqreg.exceptions import IQRegWarning, warn
from iqreg.graphs.local_scores import CONTROL, TARGETED, UNKNOWN, UNTARGETED

UNCHECKED = "unchecked"


@dataclass(frozen=True, eq=False)
class Knowledge:
    status: Ints  # (variables, environments): the declared intervention status
    activity: Bools  # (variables, environments): its action is changed, and not its level
    against_order: Bools  # (sources, targets)
    forbidden: Bools  # (sources, targets)

    @property
    def allowed(self) -> Bools:
        return ~(self.against_order | self.forbidden)

    @property
    def targeted(self) -> Bools:
        return np.asarray(self.status == TARGETED)

    def take(self, used: Ints) -> "Knowledge":
        pairs = np.ix_(used, used)
        return Knowledge(
            self.status[used],
            self.activity[used],
            self.against_order[pairs],
            self.forbidden[pairs],
        )

    def without_constraints(self) -> "Knowledge":
        nothing = np.zeros_like(self.forbidden)
        return replace(self, against_order=nothing, forbidden=nothing)

    def separates(self, i: int, j: int) -> bool:
        """Whether anything is declared of one variable and not of the other."""
        parts = self.status, self.activity, self.allowed, self.allowed.T
        return any((part[i] != part[j]).any() for part in parts)

    @property
    def one_end_targeted(self) -> Bools:
        """(sources, targets): whether some experiment targets just one of the two."""
        source_alone = self.targeted @ ~self.targeted.T
        return np.asarray(source_alone | source_alone.T)

    def bases(self, by_activity: Bools, by_experiment: Bools, checked: bool) -> np.ndarray:
        """(sources, targets): what an arrow's direction would rest on."""
        given = [self.against_order.T, self.forbidden.T, by_activity, by_experiment]
        other = "data" if checked else UNCHECKED
        return np.select(given, ["order", "forbid", "activity", "experiment"], other).astype(object)


def _positions(argument: str, names: Any, variables: Sequence[Hashable]) -> list[int]:
    """Of one name, or of a list of them."""
    single = not is_list_like(names) or (isinstance(names, tuple) and names in variables)
    for name in (names := [names] if single else list(names)):
        if is_list_like(name) and not isinstance(name, tuple) or name not in variables:
            raise ValueError(
                f"{argument} names {name!r}, which is not a variable."
                f"{suggestion(name, variables)} The variables are {listing(variables, 12)}."
            )
    return [variables.index(name) for name in names]


def _by_environment(
    argument: str, given: Any, variables: Sequence[Hashable], labels: Sequence[Any]
) -> dict[int, list[int]]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must map each environment to variables, as in {{'knockout': ['x1']}}; "
            f"got {given!r}."
        )
    found = {}
    for label, names in (given or {}).items():
        (e,) = find_environments([label], labels, argument)
        found[e] = [] if names is None else _positions(argument, names, variables)
    return found


def _against_order(order: Any, variables: Sequence[Hashable]) -> Bools:
    if isinstance(order, Mapping | set | frozenset) or not is_list_like(order):
        raise TypeError(
            f"order must be a list of tiers, earliest first, as in [['age', 'sex'], ['dose']]; "
            f"got {order!r}."
        )
    tiers = np.full(len(variables), np.nan)
    for tier, names in enumerate(order):
        for j in _positions("order", names, variables):
            if tiers[j] < tier:
                raise ValueError(f"order has {variables[j]!r} in two tiers; keep it in one.")
            tiers[j] = tier
    if len(np.unique(tiers[~np.isnan(tiers)])) == 1:
        warn(
            "order has one tier, which rules nothing out, since a variable in no tier is free. "
            "List the later variables as a second tier.",
            IQRegWarning,
        )
    return np.asarray(tiers[:, None] > tiers)


def _forbidden(forbid: Any, variables: Sequence[Hashable]) -> Bools:
    forbidden = np.zeros((len(variables),) * 2, bool)
    for pair in forbid if is_list_like(forbid) else [forbid]:
        if isinstance(pair, set | frozenset) or not is_list_like(pair) or len(pair) != 2:
            raise TypeError(
                "forbid must be a list of (source, target) pairs, as in [('outcome', 'age')]; "
                f"got {forbid!r}."
            )
        forbidden[np.ix_(*(_positions("forbid", end, variables) for end in pair))] = True
    np.fill_diagonal(forbidden, False)
    return forbidden


def read_knowledge(
    variables: Sequence[Hashable],
    labels: Sequence[Any],
    targets: Mapping[Any, Any] | None,
    activity_targets: Mapping[Any, Any] | None,
    order: Iterable[Any] | None,
    forbid: Iterable[Any] | None,
) -> Knowledge:
    status = np.full((len(variables), len(labels)), UNKNOWN)
    activity = np.zeros(status.shape, bool)
    for e, named in _by_environment("targets", targets, variables, labels).items():
        status[:, e] = UNTARGETED if named else CONTROL
        status[named, e] = TARGETED
    for e, named in _by_environment(
        "activity_targets", activity_targets, variables, labels
    ).items():
        if named and CONTROL in status[:, e]:
            raise ValueError(f"{labels[e]!r} is both a control and in activity_targets; keep one.")
        activity[named, e] = True
    return Knowledge(
        status,
        activity,
        _against_order([] if order is None else order, variables),
        _forbidden([] if forbid is None else forbid, variables),
    )
