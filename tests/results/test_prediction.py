import numpy as np
import pandas as pd
import pytest
from helpers import build

import iqreg


def test_new_rows_keep_their_index_and_gaps(table):
    res = build(table).fit()
    new = table.iloc[[5, 3, 3, 8]].drop(columns=["y", "child", "site"]).assign(noise=np.nan)
    new.iloc[0, 0] = np.nan
    new.iloc[3, 2] = None
    predicted = res.predict(new)
    assert list(predicted.index) == [5, 3, 3, 8]
    np.testing.assert_allclose(predicted, [np.nan, *res.fittedvalues[[3, 3]], np.nan])
    assert res.predict(new.iloc[:0]).empty and res.predict(new.iloc[:1]).isna().all()
    assert res.predict({"x": 1, "z": 1, "job": "clerk"})[0] == pytest.approx(
        res.params[["Intercept", "x"]].sum()
    )


def test_training_encoding_is_reused(table):
    res = build(table, "y ~ center(x) + bs(z, df=4) + job").fit()
    new = table[table["job"] == "smith"].iloc[:3]
    np.testing.assert_allclose(res.predict(new), res.fittedvalues[new.index])


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.assign(job="pilot"), "job has the level 'pilot'"),
        (lambda t: t.drop(columns="x"), "no column 'x'"),
        (lambda t: t.assign(x="1,5"), "'x'.*text"),
        (lambda t: t.assign(z=99.0), "outside the spline's range"),
    ],
)
def test_unusable_new_rows(table, change, message):
    with pytest.raises(ValueError, match=message):
        build(table, "y ~ x + bs(z, df=4) + job").fit().predict(change(table))


def test_factor_that_depends_on_other_rows_warns(table):
    res = build(table, "y ~ I(x - x.mean())").fit(gamma=0)
    with pytest.warns(iqreg.DataWarning, match="other rows"):
        res.predict(table.iloc[:5])


def test_interval_of_the_fitted_quantile(table):
    res = build(table).fit()
    frame = res.get_prediction({"x": [2.0], "z": [1.0], "job": ["nurse"]}).summary_frame()
    expected = res.t_test("Intercept + 2 * x + job[T.nurse]")
    np.testing.assert_allclose(
        frame.iloc[0], [*expected.effect, *expected.sd, *expected.conf_int()[0]]
    )
    pd.testing.assert_frame_equal(
        res.get_prediction().summary_frame(), res.get_prediction(table).summary_frame()
    )


def test_intercepts_of_seen_and_unseen_environments(table):
    table["y"] += table["site"].map({"a": 0, "b": 3, "c": 9})
    res = build(table, env_intercepts=True, env_weights={"a": 2, "b": 1, "c": 1}).fit()
    new = pd.DataFrame({"x": 0, "z": 1, "job": "clerk", "site": ["a", "c", "new", None]})
    levels = res.env_intercepts
    mean = np.average(levels, weights=[2, 1, 1])
    np.testing.assert_allclose(res.predict(new), [levels["a"], levels["c"], mean, np.nan])
    np.testing.assert_allclose(res.predict(new.drop(columns="site")), mean)
    np.testing.assert_allclose(res.predict(new, env="b"), levels["b"])
    errors = res.get_prediction(new).se_mean
    assert errors[0] < 0.3 and errors[2] > 3
    with pytest.warns(iqreg.DataWarning, match="treated as new"):
        res.predict(new, env="A")
