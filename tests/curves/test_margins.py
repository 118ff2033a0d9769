"""Marginal effects, partial plots and centiles."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from matplotlib import pyplot as plt


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_margins_match_marginaleffects(table):
    """avg_slopes of marginaleffects 0.6.0, on statsmodels' QuantReg with this covariance."""
    res = build(table, "y ~ x * job + I(x ** 2) + np.log(z) + x:np.log(z)").fit(0.7, gamma=0)
    margins = res.margins()
    contrasts = ["dY/dX", "nurse - clerk", "smith - clerk", "dY/dX"]
    assert list(margins.index) == list(zip(["x", "job", "job", "z"], contrasts, strict=True))
    np.testing.assert_allclose(margins["effect"], [1.990361, 1.014639, -0.932439, 0.399388], 1e-5)
    np.testing.assert_allclose(margins["std_err"], [0.031505, 0.129134, 0.134836, 0.028209], 0.03)


def test_margins_are_weighted_means_of_predictions(table):
    table = table.assign(w=table["z"] ** 2, big=table["z"] > 5, n=table["z"].round())
    formula = "y ~ bs(x, df=5) * big + C(job, Treatment('smith')) + I(noise > 0) + C(n)"
    res = build(table, formula, weights="w").fit(gamma=0, set_aside="c")
    margins, used = res.margins()["effect"], table[table["site"] != "c"]

    def mean(**values):
        return np.average(res.predict(used.assign(**values)), weights=used["w"])

    step = 1e-6 * np.sign(-used["x"])
    slopes = (res.predict(used.assign(x=used["x"] + step)) - res.predict(used)) / step
    assert margins["x", "dY/dX"] == pytest.approx(np.average(slopes, weights=used["w"]), rel=1e-4)
    assert margins["big", "True - False"] == pytest.approx(mean(big=True) - mean(big=False))
    assert margins["job", "clerk - smith"] == pytest.approx(mean(job="clerk") - mean(job="smith"))
    assert margins["noise"].item() == pytest.approx(res.params["I(noise > 0)[T.True]"])
    assert margins["n", "3 - 1"] == pytest.approx(res.params["C(n)[T.3.0]"])


def test_margins_of_a_size_that_spans_orders_of_magnitude(table):
    table["z"] = np.exp(4 * table["noise"])
    res = build(table, "y ~ np.log(z)").fit(gamma=0)
    expected = res.params["np.log(z)"] * np.mean(1 / table["z"])
    assert res.margins()["effect"].item() == pytest.approx(expected, rel=1e-3)


def test_margins_refuse_what_they_cannot_compute(table):
    with pytest.raises(ValueError, match="depends on the other rows"):
        build(table, "y ~ I(x - x.mean())").fit(gamma=0).margins()
    res = build(table, "y ~ np.log(z)").fit(gamma=0)
    res.remove_data()
    with pytest.raises(ValueError, match="needs the rows"):
        res.margins()


def drawn(figure):
    return {line.get_label().strip(): line.get_xydata() for line in figure.axes[0].lines}


@pytest.mark.parametrize("term", ["np.log(z)", "s(z)", "cr(z, df=3, constraints='center')"])
def test_the_partial_curve_is_the_mean_prediction(table, term):
    res = build(table, f"y ~ x + job + {term}").fit(gamma=0)
    lines = drawn(res.plot_partial(term))
    z, curve = lines["common fit, 95% band"].T
    expected = [res.predict(table.assign(z=value)).mean() for value in z[::20]]
    np.testing.assert_allclose(curve[::20], expected, atol=1e-8)
    assert np.nanmax([np.abs(lines[site][:, 1] - curve) for site in "abc"]) < 0.8


def test_the_sites_own_curves_show_a_slope_that_varies(table):
    lines = drawn(build(table).fit().plot_partial("child"))
    assert "if added (it is left out), 95% band" in lines
    for site in "abc":
        own = build(
            table.query(f"site == '{site}'"), "y ~ x + np.log(z) + job + child", np.arange(300) % 2
        )
        x, y = lines[site][np.isfinite(lines[site][:, 1])].T
        assert np.polyfit(x, y, 1)[0] == pytest.approx(own.fit(gamma=0).params["child"], abs=1e-4)


def test_the_partial_plot_of_a_factor(table):
    res = build(table.replace("nurse", "$n^$"), env_intercepts=True).fit(gamma=0)
    figure = res.plot_partial("job")
    figure.canvas.draw()
    points = drawn(figure)["common fit, 95% interval"][:, 1]
    np.testing.assert_allclose(points[1:] - points[0], res.params.filter(like="job"))
    with pytest.raises(ValueError, match="must name one variable"):
        res.plot_partial("jobs")


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
def test_centiles_do_not_cross(table):
    process = build(table[:90], "y ~ x + job").fit_process(np.arange(1, 20) / 20, gamma=0)
    ax = process.plot_centiles("x", at={"job": "smith"}).axes[0]
    rows, *curves = (line.get_xydata() for line in ax.lines)
    assert len(rows) == (table["job"][:90] == "smith").sum() and "job = smith" in ax.get_title(
        "left"
    )
    expected = process.predict(pd.DataFrame({"x": curves[0][:, 0], "job": "smith"}))
    np.testing.assert_allclose(np.array(curves)[:, :, 1].T, expected)
    assert (np.diff(expected, axis=1) >= 0).all()
    for arguments, message in (
        ({"x": "job"}, "needs a number"),
        ({"x": "x", "at": {"q": 1}}, "'q'"),
    ):
        with pytest.raises(ValueError, match=message):
            process.plot_centiles(**arguments)


def test_results_of_an_earlier_release_have_margins_where_their_columns_allow(table):
    res = build(table, "y ~ x + C(job) + np.log(z)").fit(gamma=0)
    older = build(table, "y ~ x + C(job)").fit(gamma=0)
    for each in (res, older):
        vars(each._design)["variables"] = None
    np.testing.assert_allclose(older.margins()["effect"].sort_values(), np.sort(older.params[1:]))
    with pytest.raises(ValueError, match="'z', which the result does not hold"):
        res.margins()
