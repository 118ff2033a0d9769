import causalicp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from ivmodels.models import AnchorRegression as PeerAnchor
from scipy import optimize

import iqreg
from iqreg.baselines import EILLS, ICP, IRM, AnchorRegression, HiddenICP, PooledQuantReg
from iqreg.datasets import make_random_network, make_random_scm


@pytest.mark.parametrize("seed", range(6))
def test_icp_matches_causalicp(seed):
    data = make_random_network(200, p=4, n_env=2 + seed % 2, random_state=seed).data
    parts = [part.drop(columns="env").to_numpy() for _, part in data.groupby("env")]
    for target in range(4):
        peer = causalicp.fit(parts, target, alpha=0.05)
        res = ICP.from_formula(f"x{target + 1} ~ .", data, env="env").fit(alpha=0.05)
        named = {frozenset(f"x{j + 1}" for j in terms) for terms in peer.accepted_sets}
        assert set(map(frozenset, res.accepted)) == named
        assert set(res.selected) == {f"x{j + 1}" for j in peer.estimate or ()}
        if named:
            np.testing.assert_allclose(
                res.pvalues, [peer.pvalues[j] for j in range(4) if j != target], atol=1e-8
            )


@pytest.mark.parametrize("gamma", [1, 7.5])
def test_anchor_matches_ivmodels(gamma):
    data = make_random_network(200, p=4, n_env=3).data
    anchors = pd.get_dummies(data["env"], drop_first=True).to_numpy(float)
    peer = PeerAnchor(gamma=gamma).fit(
        data[["x2", "x3", "x4"]].to_numpy(), data["x1"].to_numpy(), anchors
    )
    res = AnchorRegression.from_formula("x1 ~ .", data, env="env").fit(gamma=gamma)
    np.testing.assert_allclose(res.params, [peer.intercept_, *peer.coef_], atol=1e-6)


@pytest.mark.parametrize("method", [EILLS, IRM])
def test_no_penalty_is_least_squares(table, method):
    res = method.from_formula("y ~ x + job + child", table, env="site").fit(gamma=0)
    peer = smf.ols("y ~ x + job + child", table).fit()
    np.testing.assert_allclose(res.params, peer.params, atol=1e-7)
    np.testing.assert_allclose(res.predict(table), peer.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("method", [EILLS, IRM])
def test_penalised_objectives_are_minimised(model1, method):
    res = method.from_formula("y ~ x1 + x2 + x3 + x7", model1.data, env="env").fit(gamma=20)

    def objective(b):
        total = 0.0
        for _, part in model1.data.groupby("env"):
            x = np.column_stack([np.ones(500), part[res.selected]])
            r = part["y"].to_numpy() - x @ b
            penalty = (
                np.sum((r @ x / 500) ** 2) if method is EILLS else (2 * np.mean(r * (x @ b))) ** 2
            )
            total += np.mean(r**2) + 20 * penalty
        return total

    b = res.params[["Intercept", *res.selected]].to_numpy()
    assert optimize.minimize(objective, b).fun > objective(b) - 1e-7
    assert method is IRM or res.selected == model1.causes


def test_hidden_icp_sees_through_a_confounder():
    rng, env = np.random.default_rng(0), np.repeat([0, 1], 10_000)
    hidden, u1, u2, u3 = rng.normal(size=(4, 20_000))
    x1 = hidden + u1 * (1 + 2 * env)
    y = 2 * x1 + 3 * hidden + u3
    data = pd.DataFrame({"y": y, "x1": x1, "x2": y / 2 + u2 * (1 + 2 * env), "env": env})
    res = HiddenICP.from_formula("y ~ .", data, env="env").fit()
    np.testing.assert_allclose(res.params[["x1", "x2"]], [2, 0], atol=0.1)
    assert res.selected == ["x1"]


def test_compare(table):
    found = iqreg.compare("y ~ x + np.log(z) + child", table, "site", tau=0.3)
    assert found.shape == (4, 8) and found.notna().all().all()
    pooled = PooledQuantReg.from_formula("y ~ x + np.log(z) + child", table, env="site").fit(0.3)
    np.testing.assert_allclose(found["pooled"], pooled.params)
    np.testing.assert_allclose(
        pooled.params, smf.quantreg("y ~ x + np.log(z) + child", table).fit(0.3).params, atol=0.05
    )
    with pytest.warns(iqreg.FailedFitWarning, match="eills"):
        wide = iqreg.compare(
            "y ~ .", make_random_scm(100, p=25).data, "env", methods=["eills", "anchor"]
        )
    assert wide["eills"].isna().all() and wide["anchor"].notna().all()
