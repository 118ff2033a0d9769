"""The criterion, the choice, the exclusions and the roles, on statistics built by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from iqreg.core.terms import Terms
from iqreg.graphs.edge_posterior import Direction
from iqreg.search.approximation import SetStatistics
from iqreg.selection.constants import Constants
from iqreg.selection.criterion import Criterion
from iqreg.selection.exclusion import AddedTerm, ExclusionEvidence
from iqreg.selection.roles import SelectedTerm, role_of, ruled_out_a_rival
from iqreg.selection.rule import Rule

BARE, CAUSE, CHILD, BOTH = (frozenset(terms) for terms in ((), [0], [1], [0, 1]))
TERMS = Terms(((1,), (2,)), (BARE, BARE), BARE, 0)
CRITERION = Criterion(Constants(), drift_weight=25.0, information=1000.0)


@dataclass(frozen=True)
class Set:
    variance: float = 1.0
    drift_ratio: float = 0.0
    pvalue: float = 0.5
    scale_variation: float = 0.0
    drift_ratio_sd: float = 0.002
    n_terms: int = 1
    n_columns: int = 1
    has_env_effects: bool = False

    @property
    def scale(self):
        return self.variance**0.5

    @property
    def drift(self):
        return (self.drift_ratio * self.variance) ** 0.5


class Statistics:
    """In the place of `SubmodelStatistics`."""

    def __init__(self, sets):
        self.for_criterion = sets.__getitem__

    def __getattr__(self, name):
        return lambda terms: getattr(self.for_criterion(terms), name)


def drifting(drift_ratio, variance=1.0, **statistics):
    return Set(variance, drift_ratio, 1e-9, **statistics)


def rule(cause=None, both=None, bare=None, child=None, tolerance=0.2, levels=False):
    """By default the cause is invariant, and the child predicts better but drifts."""
    sets = {
        BARE: bare or drifting(0.3, 4.0),
        CAUSE: cause or Set(),
        CHILD: child or drifting(0.4, 0.8),
        BOTH: both or drifting(0.3, 0.5),
    }
    statistics = Statistics({k: replace(v, has_env_effects=levels) for k, v in sets.items()})
    return Rule(statistics, TERMS, CRITERION, tolerance)


def test_criterion_follows_its_formula():
    statistics = Set(2.0, 0.05, scale_variation=0.002, drift_ratio_sd=0.01, n_terms=2, n_columns=5)
    lack_of_fit = np.log(2) + np.log(1 + 25 * 0.05) + 0.2
    strict = replace(CRITERION, drift_weight=100.0).lack_of_fit(
        statistics
    )  # only the clear part weighs more
    assert strict == pytest.approx(np.log(2) + np.log(1 + 25 * 0.05 + 75 * 0.03) + 0.2)
    assert CRITERION.lack_of_fit(statistics) == pytest.approx(lack_of_fit)
    assert CRITERION(statistics) == pytest.approx(lack_of_fit + (2 * 20 + 3 * 2) / 1000)
    assert CRITERION(replace(statistics, scale_variation=9)) - CRITERION(
        statistics
    ) == pytest.approx(0.3)
    assert replace(CRITERION, n_screened_out=99).term_penalty == pytest.approx(20 + 2 * np.log(100))


def test_the_approximation_and_the_rows_share_one_criterion():
    sets = [Set(2.0, 0.05), Set(0.5, -0.2, n_terms=3, n_columns=4)]
    arrays = {
        name: np.array([getattr(s, name, 1.0) for s in sets], float)
        for name in SetStatistics._fields
    }
    np.testing.assert_allclose(CRITERION(SetStatistics(**arrays)), [CRITERION(s) for s in sets])


@pytest.mark.parametrize(
    "statistics, verdict",
    [
        (Set(pvalue=0.002), "invariant"),
        (drifting(0.05), "nearly invariant"),
        (drifting(0.11), "nearly invariant"),  # not slight, but steadier than all terms
        (drifting(0.13), "none"),  # over a fifth of what it explains
        (Set(drift_ratio=np.nan, pvalue=np.nan), "none"),
    ],
)
def test_verdict(statistics, verdict):
    assert rule(statistics).verdict(CAUSE) == verdict


def test_without_tolerance_only_a_pass_holds():
    assert rule(drifting(0.01), tolerance=0).verdict(CAUSE) == "none"
    assert rule(drifting(0.01), tolerance=0).best([CAUSE, BOTH], BOTH) == BOTH
    assert rule(tolerance=0).best([CAUSE, BOTH], BOTH) == CAUSE


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, CAUSE),
        ({"cause": drifting(0.05)}, CAUSE),
        ({"cause": drifting(0.05), "both": drifting(0.08, 0.9)}, BOTH),  # not clearly steadier
        ({"cause": drifting(0.05, scale_variation=0.05)}, BOTH),  # steadier only by its noise
        ({"cause": Set(scale_variation=0.05)}, CAUSE),  # the noise of y may differ
        ({"cause": Set(3.0)}, CAUSE),  # it explains little, but passes plainly
        ({"cause": Set(3.0), "levels": True}, BOTH),
        ({"cause": Set(3.0, pvalue=0.005)}, BOTH),
        ({"child": drifting(0.2, 0.01)}, CAUSE),  # the best score does not hold; the next does
    ],
)
def test_best(options, expected):
    assert rule(**options).best([CAUSE, CHILD, BOTH], BOTH) == expected


HARMLESS = AddedTerm(1e-12, 1.0, 0.6, 0.0, 0.0)
HARMFUL = HARMLESS._replace(rise=90.0, rise_pvalue=1e-9)
UNSURE, LATER, UNLINKED = Direction(0.5, 0.5), Direction(0.0, 1.0), Direction(0.0, 0.5)


@pytest.mark.parametrize(
    "options, arrow, added, gain, expected",
    [
        ({}, UNSURE, HARMLESS, 100, False),
        ({}, LATER, HARMLESS, 100, True),
        ({}, UNLINKED, HARMLESS, 100, False),  # it may act in a tail, which the graph cannot see
        ({}, UNLINKED, HARMLESS, 12, True),
        ({}, Direction(), HARMLESS, 12, True),
        ({}, UNSURE, HARMLESS, 12, False),
        ({}, Direction(0.3, 0.5), HARMLESS, 12, True),  # weak, and more likely unlinked than not
        ({}, Direction(1.0, 0.0), HARMFUL, 100, True),  # the graph has no veto
        ({"levels": True}, UNSURE, HARMFUL, 100, False),
        ({"cause": Set(3.0)}, UNSURE, HARMFUL, 100, False),
        (
            {},
            UNSURE,
            HARMFUL._replace(scale_variation_before=0.05, scale_variation_after=0.01),
            100,
            False,
        ),
        ({"cause": drifting(0.02)}, UNSURE, HARMFUL, 100, True),
        ({"cause": drifting(0.1)}, UNSURE, HARMFUL, 100, False),  # as with a varying treatment
    ],
)
def test_evidence_against_a_term(options, arrow, added, gain, expected):
    arrows = {0: Direction(1.0, 0.0), 1: arrow}
    evidence = ExclusionEvidence(rule(**options), arrows, lambda *_: added, lambda *_: gain)
    assert evidence.against(CAUSE, 1) == expected


def test_a_graph_that_contradicts_the_set_has_no_say():
    evidence = ExclusionEvidence(rule(), {0: LATER, 1: LATER}, lambda *_: HARMLESS, lambda *_: 100)
    assert not evidence.against(CAUSE, 1)
    for scale_variation, expected in ((0.0, True), (0.05, False)):
        empty = replace(evidence, rule=rule(bare=Set(4.0, scale_variation=scale_variation)))
        assert empty.against(BARE, 1) == expected


def test_only_clear_drift_beyond_the_tolerance_is_a_fault():
    sets = [drifting(0.05), drifting(0.03), Set(drift_ratio=0.05), Set(scale_variation=0.1)]
    assert [rule(statistics).drifts_beyond_tolerance(CAUSE) for statistics in sets] == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    "options, ordinary, expected",
    [
        ({"levels": True}, BOTH, True),
        ({"levels": True, "both": drifting(0.03, 0.5)}, BOTH, False),  # within the tolerance
        ({"cause": drifting(0.1)}, BOTH, False),
        ({}, CAUSE, True),
        ({"levels": True}, CAUSE, False),
        ({"cause": drifting(0.01)}, CAUSE, False),
        ({"cause": Set(scale_variation=0.01)}, CAUSE, False),
        ({"bare": Set(4.0)}, CAUSE, False),  # the environments are all alike
        ({"bare": Set(4.0, scale_variation=0.1)}, CAUSE, True),
    ],
)
def test_the_environments_must_rule_something_out(options, ordinary, expected):
    assert ruled_out_a_rival(rule(**options), CAUSE, lambda: ordinary) == expected


@pytest.mark.parametrize(
    "changes, holds, tested, expected",
    [
        ({}, True, True, ("cause", "confirmed")),
        ({"varies_pvalue": 1e-9}, True, True, ("cause", "confirmed")),
        ({"variation": 0.5}, True, True, ("cause", "confirmed")),
        ({"varies_pvalue": 1e-9, "variation": 0.5}, True, True, ("varies", "effect varies")),
        ({"signal": False}, True, True, ("no signal", "no clear effect")),
        ({}, False, False, ("unconfirmed", "set not invariant")),
        ({}, True, False, ("unconfirmed", "nothing ruled out")),
        ({"has_near_copy": True}, True, True, ("unconfirmed", "has a twin")),
        ({"signal_pvalue": 0.1}, True, True, ("unconfirmed", "weak effect")),
        ({"direction": np.nan}, True, True, ("unconfirmed", "not in the graph")),
        ({"direction": 0.9}, True, True, ("unconfirmed", "direction unsure")),
    ],
)
def test_a_cause_needs_everything(changes, holds, tested, expected):
    term = SelectedTerm(True, 1e-9, 0.5, 0.05, 0.99)._replace(**changes)
    assert role_of(term, rule(), holds, tested) == expected
