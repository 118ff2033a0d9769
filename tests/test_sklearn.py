"""The regressor in ordinary pipelines."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import build
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import iqreg
from iqreg.datasets import make_world
from iqreg.sklearn import InvariantQuantileRegressor

pytestmark = pytest.mark.filterwarnings(
    "ignore::iqreg.IQRegWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)


class InTwoSites(InvariantQuantileRegressor):
    """scikit-learn's checks pass no env of their own."""

    def fit(self, X, y, sample_weight=None):
        n = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        return super().fit(X, y, np.arange(n) % 2, sample_weight)


def test_checks():
    check_estimator(InvariantQuantileRegressor())


def test_checks_with_environments():
    why = "weights are sampling weights, and repeated rows are more evidence"
    check_estimator(
        InTwoSites(), expected_failed_checks={"check_sample_weight_equivalence_on_dense_data": why}
    )


def test_pipeline_and_search():
    sim = make_world("exact", n=400, random_state=1)
    X, y, env = sim.data.drop(columns=["y", "env"]), sim.data["y"], sim.data["env"]
    pipeline = Pipeline([("scale", StandardScaler()), ("fit", InvariantQuantileRegressor(0.7))])
    search = GridSearchCV(
        pipeline, {"fit__max_terms": [1, None]}, cv=LeaveOneGroupOut(), error_score="raise"
    )
    search.fit(X, y, groups=env, fit__env=env)
    assert list(X.columns[search.best_estimator_["fit"].get_support()]) == sim.causes
    np.testing.assert_allclose(
        search.predict(X), build(sim.data, "y ~ .", "env").fit(0.7).fittedvalues, atol=1e-6
    )
    with pytest.warns(iqreg.SimilarEnvironmentsWarning, match="env="):
        assert InvariantQuantileRegressor().fit(X[:200], y[:200]).get_support().all()


@pytest.mark.parametrize("x_unit, y_unit", [(1, 1), (1, 1e-9), (1e-10, 1), (1e15, 1)])
def test_without_environments_it_is_the_linear_programme_in_any_units(table, x_unit, y_unit):
    X, y, w = table[["x", "z"]], table["y"], table["z"]
    expected = QuantileRegressor(quantile=0.8, alpha=0).fit(X, y, w)
    found = InvariantQuantileRegressor(0.8).fit(X * x_unit, y * y_unit, sample_weight=w)
    np.testing.assert_allclose(found.predict(X * x_unit) / y_unit, expected.predict(X), atol=1e-6)


@pytest.mark.parametrize("levels", [False, True])
def test_dependent_features_fit_as_their_span(table, levels):
    steps = (OneHotEncoder(), ["job", "site"]), (SplineTransformer(n_knots=2), ["z"])
    X = make_column_transformer(*steps).fit_transform(table)
    regressor = InvariantQuantileRegressor(0.71, gamma=0, env_intercepts=levels)
    found = regressor.fit(X, table["y"], table["site"]).predict(X, table["site"])
    expected = build(table, "y ~ job + z + I(z**2) + I(z**3)", env_intercepts=True).fit(
        0.71, gamma=0
    )
    np.testing.assert_allclose(found, expected.fittedvalues, atol=1e-5)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_weights_and_a_named_column_reach_the_model(table):
    X, w = table[["x", "site", "z"]], table["z"] * (table["job"] != "smith")
    regressor = InvariantQuantileRegressor(env_intercepts=True).fit(X, table["y"], "site", w)
    expected = build(table, "y ~ x + z", weights=w, env_intercepts=True).fit()
    assert list(regressor.feature_names_in_) == ["x", "site", "z"] and regressor.coef_[1] == 0
    np.testing.assert_allclose(regressor.predict(X), expected.predict(table), atol=1e-6)
    np.testing.assert_allclose(
        regressor.predict(X[["x", "z"]]), expected.predict(table[["x", "z"]]), atol=1e-6
    )
    np.testing.assert_allclose(
        regressor.predict(X[["x", "z"]].to_numpy()), regressor.predict(X[["x", "z"]])
    )
    with pytest.raises(ValueError, match="which X lacks"):
        regressor.fit(X[["x", "z"]], table["y"], "site")


def test_a_selector_transforms_the_table_that_it_was_fitted_on(table):
    X = table[["noise", "site", "x"]]
    selector = SelectFromModel(InvariantQuantileRegressor()).fit(X, table["y"], env="site")
    assert list(selector.get_feature_names_out()) == ["x"]
    np.testing.assert_array_equal(selector.transform(X), X[["x"]])


def test_a_regressor_pickled_without_its_env_column_among_the_features_still_predicts(table):
    regressor = InvariantQuantileRegressor().fit(table[["x"]], table["y"], table["site"])
    expected, regressor._env_column = regressor.predict(table[["x"]]), "site"
    np.testing.assert_allclose(regressor.predict(table[["x", "site"]]), expected)


def test_a_shuffled_table_lines_up_and_a_misaligned_one_is_refused(table):
    mixed = table.sample(frac=1, random_state=0)
    X, y, site = mixed[["x", "z"]], mixed["y"], mixed["site"]
    regressor = InvariantQuantileRegressor(env_intercepts=True)
    expected = regressor.fit(X, y, site.to_numpy()).predict(X, site.to_numpy())
    np.testing.assert_allclose(regressor.predict(X, site), expected)
    np.testing.assert_allclose(regressor.fit(X.values, y, site).predict(X.values, site), expected)
    with pytest.raises(ValueError, match="another order"):
        regressor.fit(X, y, table["site"])


def test_routing_carries_env_to_the_score(table):
    X, y = table[["x"]], table["y"] + 20 * pd.factorize(table["site"])[0]
    with sklearn.config_context(enable_metadata_routing=True):
        regressor = InvariantQuantileRegressor(env_intercepts=True).set_fit_request(env=True)
        scores = cross_val_score(
            regressor.set_score_request(env=True), X, y, cv=KFold(3), params={"env": table["site"]}
        )
    assert scores.min() > 0.85 and regressor.fit(X, y, table["site"]).score(X, y) < 0.3


def test_a_regressor_pickled_without_an_env_column_still_predicts(table):
    regressor = InvariantQuantileRegressor().fit(X := table[["x"]], table["y"], table["site"])
    expected = regressor.predict(X)
    del regressor._env_column
    np.testing.assert_array_equal(regressor.predict(X), expected)
