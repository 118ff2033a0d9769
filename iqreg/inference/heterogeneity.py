"""How each column's coefficient varies between environments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from iqreg._typing import Floats
from iqreg.core.aliasing import blind_directions
from iqreg.core.terms import TermSet
from iqreg.inference.evidence import Evidence
from iqreg.inference.meta import Own, pool
from iqreg.inference.site_effects import site_effects
from iqreg.inference.sites import fit_sites


def own_effects(
    evidence: Evidence, selected: TermSet, terms: Iterable[int] | None = None
) -> dict[int, Own]:
    """By column. A left-out term is fitted together with the selected ones.

    By default all columns are covered, and otherwise those of the given left-out ``terms``.
    """
    layout, out = evidence.terms, dict[int, Own]()
    wanted = {} if terms is not None else {selected: layout.support(selected).tolist()}
    for term in sorted(layout.everything - selected) if terms is None else terms:
        wanted[layout.including(selected, term)] = list(layout.columns[term])
    for chosen, columns in wanted.items():
        places = evidence[chosen].columns.tolist()
        out |= dict.fromkeys(columns, Own(*np.full((3, evidence.sample.n_env), np.nan)))
        blind = blind_directions(evidence.scaled, layout.support(chosen))
        if known := [j for j in columns if blind is None or not blind[j].any()]:
            found = site_effects(fit_sites(evidence[chosen]), [places.index(j) for j in known])
            out |= dict(zip(known, found, strict=True))
    return dict(sorted(out.items()))


@dataclass(frozen=True)
class Varying:
    """A column that was left out because its effect varies."""

    column: int
    effect: float
    std_err: float
    between_sd: float
    sign_holds: bool  # over the range to expect at a new site
    agreeing: int  # environments whose own estimate has the sign of the average
    sites: int


@dataclass(frozen=True)
class Move:
    """The selected coefficient that leaving a term out moves most, if by over two errors."""

    term: int
    column: int
    with_term: float


def varying(evidence: Evidence, selected: TermSet, terms: Iterable[int]) -> tuple[Varying, ...]:
    rows = []
    for j, own in own_effects(evidence, selected, terms).items():
        found, sites = pool(own, 0.05, limits=False), int(np.isfinite(own.values).sum())
        holds = found.new_site_lower * found.new_site_upper > 0
        agreeing = int(np.sum(own.values * found.effect > 0))
        rows.append(
            Varying(j, found.effect, found.std_err, found.between_sd, holds, agreeing, sites)
        )
    return tuple(rows)


def moves(
    evidence: Evidence, selected: TermSet, terms: Iterable[int], errors: Floats
) -> tuple[Move, ...]:
    """``errors`` are the fit's standard errors, by column."""
    layout, scaled, rows = evidence.terms, evidence.scaled, []
    slopes = [j for term in sorted(selected) for j in layout.columns[term]]
    for term in terms if slopes else ():
        before, after = (
            scaled.coefficients(evidence[s].beta)
            for s in (selected, layout.including(selected, term))
        )
        sizes = np.abs(after - before)[slopes] / np.where(
            errors[slopes] > 0, errors[slopes], np.inf
        )
        if sizes.max() > 2:
            j = slopes[int(sizes.argmax())]
            rows.append(Move(term, j, float(after[j])))
    return tuple(rows)
