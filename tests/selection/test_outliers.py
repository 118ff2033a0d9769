"""Setting environments aside: the logic on fits that are built by hand, and then on rows."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import build

import iqreg
from iqreg.selection.constants import Constants
from iqreg.selection.outliers import set_aside_outliers

INVARIANT, NEARLY, NONE = "invariant", "nearly invariant", "none"


@dataclass
class SubsetFit:
    aside: frozenset
    outcome: str
    terms: str
    worst: list  # the suspects
    gaps: dict  # by terms, then by environment; 1 is the bar for being odd

    def verdict(self):
        return self.outcome

    def has_equal_scales(self):
        return True

    def suspects(self, room):
        return [e for e in self.worst if e not in self.aside][:room]

    def outliers(self, terms, multiple=1.0):
        return frozenset(e for e in self.aside if self.gaps[terms].get(e, 0) > multiple)


def set_aside(outcomes, worst, gaps, weights=(1 / 8,) * 8):
    """``outcomes`` maps those aside to a verdict and terms; elsewhere no set holds."""

    def without(aside):
        return SubsetFit(aside, *outcomes.get(tuple(sorted(aside)), (NONE, "x")), worst, gaps)

    first = without(frozenset())
    return sorted(set_aside_outliers(first, without, np.array(weights), Constants()).aside)


def test_an_odd_environment_goes_and_a_mere_suspect_stays():
    outcomes = {(3,): (INVARIANT, "x"), (3, 5): (INVARIANT, "x")}
    assert set_aside(outcomes, [3, 5], {"x": {3: 9, 5: 0.5}}) == [3]
    assert set_aside(outcomes, [3, 5], {"x": {3: 0.9}}) == []


def test_nothing_goes_if_the_set_holds_already_or_would_not_hold_then():
    assert set_aside({(): (INVARIANT, "x"), (3,): (INVARIANT, "x")}, [3], {"x": {3: 9}}) == []
    assert set_aside({}, [3], {"x": {3: 9}}) == []


def test_only_a_minority_may_go():
    gaps = {"x": {0: 9, 1: 9, 2: 9}}
    assert set_aside({(0, 1): (INVARIANT, "x")}, [0, 1], gaps) == [0, 1]
    assert set_aside({(0, 1, 2): (INVARIANT, "x")}, [0, 1, 2], gaps) == []
    assert set_aside({(0,): (INVARIANT, "x")}, [0], gaps, [0.4, 0.2, 0.2, 0.2]) == []
    assert set_aside({(0,): (INVARIANT, "x")}, [0], gaps, [0.3, 0.3, 0.2, 0.2]) == [0]


def test_an_environment_that_suits_a_set_that_holds_is_evidence():
    outcomes = {(): (NEARLY, "x"), (3,): (NEARLY, "x + proxy")}
    assert set_aside(outcomes, [3], {"x": {}, "x + proxy": {3: 9}}) == []
    assert set_aside(outcomes, [3], {"x": {3: 9}, "x + proxy": {3: 9}}) == [3]
    assert set_aside(outcomes, [3], {"x": {3: 9}, "x + proxy": {3: 1.5}}) == []


def one_raised_site(rows, seed, shift=8):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(8), rows)
    x = rng.normal(0.3 * site)
    y = 2 * x + rng.normal(size=len(x)) + shift * (site == 1)
    return build({"site": site, "x": x, "y": y}, "y ~ x")


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("rows", [60, 200])
@pytest.mark.parametrize("tau", [0.1, 0.25, 0.5, 0.9])
def test_an_odd_site_goes_at_any_quantile_and_no_verdict_is_blind_to_it(tau, rows):
    models = [one_raised_site(rows, seed) for seed in range(5)]
    assert [model.fit(tau).set_aside for model in models] == [[1]] * 5
    assert all(model.fit(tau, set_aside=False).verdict != INVARIANT for model in models)
    assert not any(one_raised_site(rows, seed, 0).fit(tau).set_aside for seed in range(5))


@pytest.mark.filterwarnings("ignore::iqreg.InferenceWarning")
def test_a_noisy_site_that_shares_the_quantile_is_not_odd():
    site, low = np.repeat(np.arange(8), 60), -1.2816
    rejected = 0
    for seed in range(100):
        x, noise = np.random.default_rng(seed).normal(size=(2, len(site)))
        y = x + (noise - low) * np.where(site == 1, 30, 1)
        model = iqreg.InvariantQuantReg(y, np.c_[x**0, x], site)
        rejected += model.test_invariance("x1", 0.1).pvalue < 0.01
    assert rejected <= 4
