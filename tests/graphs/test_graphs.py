"""Edge posteriors against enumeration, and on data from a known graph."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from helpers import build

from iqreg.graphs.edge_posterior import EdgePosterior
from iqreg.graphs.exact_posterior import edge_probabilities
from iqreg.graphs.local_scores import Prior, _log_residual_variances, family_scores
from iqreg.graphs.moments import Moments
from iqreg.inference.submodels import Submodels


def test_edge_probabilities_are_the_sum_over_all_orders_and_graphs():
    m, rng = 4, np.random.default_rng(0)
    scores = rng.normal(0, 2, (m, 1 << m)) + 1000
    scores[rng.random(scores.shape) < 0.2] = -np.inf
    scores[:, 0] = 1000
    parent, precedes, total = np.zeros((m, m)), np.zeros((m, m)), 0.0
    for order in permutations(range(m)):
        before = [sum(1 << i for i in order[: order.index(j)]) for j in range(m)]
        for parents in product(*([s for s in range(1 << m) if s & b == s] for b in before)):
            total += (weight := np.exp(scores[range(m), parents].sum() - 1000 * m))
            parent += weight * (np.array(parents) >> np.arange(m)[:, None] & 1)
            precedes += weight * (np.array(before) >> np.arange(m)[:, None] & 1)
    for target in range(m):
        expected = [parent[:, target] / total, precedes[target] / total]
        np.testing.assert_allclose(edge_probabilities(scores, target), expected, atol=1e-10)


def test_residual_variances_are_those_of_least_squares():
    x = np.random.default_rng(0).normal(size=(30, 4)).cumsum(axis=1)
    result = np.exp(_log_residual_variances((x.T @ x)[None]))[:, :, 0]
    for parents, child in (([1, 3], 0), ([0], 2), ([0, 1, 2], 3)):
        squares = np.linalg.lstsq(x[:, parents], x[:, child], None)[1][0]
        assert result[sum(1 << i for i in parents), child] == pytest.approx(squares)


@pytest.mark.parametrize(
    "means, variances, expected", [(0, 1, 0.5), ([0, 2, -1], 1, 1), (0, [1, 4, 0.3], 1)]
)
def test_only_a_change_identifies_the_direction_of_a_pair(means, variances, expected):
    """b = a + noise, and the distribution of a is the same everywhere, or is not."""
    means, variances = (np.broadcast_to(v, 3).astype(float) for v in (means, variances))
    covariances = variances[:, None, None] + np.diag([0.0, 1.0])
    moments = Moments(np.c_[means, means], covariances, np.full(3, 500.0))
    scores = family_scores(moments, Prior(response_dirichlet=Prior().dirichlet))
    to_a, to_b = (edge_probabilities(scores, target).parent for target in (0, 1))
    assert (to_b[0], to_a[1]) == pytest.approx((expected, 1 - expected), abs=1e-3)


def table(n=1200):
    rng, site = np.random.default_rng(1), np.arange(n) % 3
    x, job = rng.normal(0.4 * site), rng.choice(["a", "b", "c"], n)
    y = x + 0.5 * (job == "b") + rng.standard_t(3, n)
    columns = {"y": y, "x": x, "job": job, "child": y / 4 + rng.normal(0.2 * site), "site": site}
    return pd.DataFrame(columns).assign(trait=site**2, idle=rng.normal(size=n))


def directions(data, formula="y ~ x + job + child + trait + idle", **options):
    model = build(data, formula, **options)
    terms = model._numeric.terms
    scaled = Submodels(model._numeric.sample, terms, 0.5).scaled()
    result = EdgePosterior(scaled, terms, Prior()).directions(frozenset())
    return pd.DataFrame([result[t] for t in sorted(result)], model.term_names).sort_index()


def test_directions_around_the_response():
    probs = directions(table(6000))
    assert (probs.loc[["x", "job"], "parent"] > 0.95).all() and probs.loc["child", "after"] > 0.95
    assert probs.loc["idle", "parent"] < 0.05 and probs.loc["trait"].isna().all()


def test_directions_are_invariant_to_order_units_and_coding():
    data, formula = table(), "y ~ x * job + child + idle"
    changed = data.assign(y=5 - 1e6 * data["y"], x=1e4 + data["x"], site=-data["site"])
    changed["job"] = pd.Categorical(data["job"], ["c", "a", "b"])
    again = directions(changed.sample(frac=1, random_state=0), "y ~ idle + child + x * job")
    pd.testing.assert_frame_equal(again, directions(data, formula), atol=1e-3)


def test_copies_within_a_cluster_add_no_evidence():
    data = table(300).assign(person=np.arange(300))
    once, copied = directions(data), directions(pd.concat([data] * 4), groups="person")
    pd.testing.assert_frame_equal(copied, once, atol=1e-6)
    assert np.nanmax(np.abs(directions(pd.concat([data] * 4)) - once)) > 0.1


def test_zero_weight_rows_and_environment_intercepts_have_no_effect():
    data = table().assign(w=1.0)
    wrong = data.assign(y=data["child"], child=data["y"], w=1e-9)
    weighted = directions(pd.concat([data, wrong]), weights="w")
    pd.testing.assert_frame_equal(weighted, directions(data), atol=1e-4)
    formula, moved = "y ~ x + job + child", data.assign(y=data["y"] + 9 * data["site"])
    first, second = (directions(d, formula, env_intercepts=True) for d in (data, moved))
    pd.testing.assert_frame_equal(first, second, atol=1e-6)
