"""Summaries and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import build
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import iqreg
from iqreg.datasets import make_random_network

NASTY = r"_<b>R&D $\x$ 5%"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def nasty(table):
    table["site"] = table["site"].replace("a", NASTY)
    table["job"] = table["job"].replace("nurse", NASTY)
    renamed = table.rename(columns={"x": NASTY + " long" * 20, "y": NASTY + "y", "child": NASTY})
    return build(renamed, f"Q({NASTY + 'y'!r}) ~ .")


def test_summary_tells_the_whole_story(table):
    res = build(table).fit()
    summary = res.summary(alpha=0.1, details=True)
    text = str(summary)
    assert isinstance(summary, Summary) and repr(summary) == text
    for part in (
        "[0.05",
        "breaks invariance",
        "no signal",
        "conditional on the selected set",
        "Loss above pooled",
    ):
        assert part in text
    assert f"{res.params['x']:.4f}" in text and f"{res.invariance_test().pvalue:.3f}" in text
    assert "proved" not in text and "job[T.nurse]" in summary.as_csv()


def test_summary_col(table):
    model = build(table)
    text = str(summary_col([model.fit(0.25), model.fit(0.75)], stars=True))
    assert f"{model.fit(0.75).params['x']:.4f}***" in text


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_extreme_units_stay_readable(table, scale):
    res = build(table.assign(y=table["y"] * scale)).fit()
    assert max(map(len, str(res.summary(details=True)).splitlines())) <= 80
    assert f"{res.params['x']:.2e}" in str(res.summary(details=True))


@pytest.mark.parametrize(
    "make",
    [
        lambda m: m.fit(),
        lambda m: m.fit().bootstrap(2),
        lambda m: m.fit_process(),
        lambda m: m.gamma_path([0, 20]),
        lambda m: m.cross_validate(),
        lambda m: m.invariant_sets(),
    ],
)
def test_names_stay_text_and_lines_stay_short(nasty, make):
    result = make(nasty)
    html, latex = result._repr_html_(), result.summary().as_latex()
    assert "<b>" not in html and "_&lt;b&gt;R&amp;D <span>$</span>" in html
    assert r"\_\textless{}b\textgreater{}R\&D \$\textbackslash{}" in latex and r"5\%" in latex
    assert max(map(len, str(result.summary()).splitlines())) <= 80


@pytest.mark.parametrize(
    "draw",
    [
        lambda m, ax: m.fit().plot_coefficients(ax=ax),
        lambda m, ax: m.fit().plot_calibration(ax=ax),
        lambda m, ax: m.fit().plot_moments(ax=ax),
        lambda m, ax: m.fit(optimizer="gumbel", gamma=20).plot_gates(ax=ax),
        lambda m, ax: m.fit().bootstrap(2).plot(ax=ax),
        lambda m, ax: m.fit_process([0.5]).plot_selection(ax=ax),
        lambda m, ax: m.gamma_path([0, 20]).plot(ax=ax),
    ],
)
def test_figures_render_awkward_names_on_any_axes(nasty, draw):
    fig, ax = plt.subplots()
    assert draw(nasty, ax) is fig and ax.has_data()
    own = draw(nasty, None)
    own.canvas.draw()  # unescaped, the dollar signs would be bad mathematics
    legend = own.axes[0].get_legend()
    labels = [*own.axes[0].get_yticklabels(), *(legend.get_texts() if legend else [])]
    assert any("<b>" in label.get_text() for label in labels)


def test_multi_panel_figures(nasty):
    process, fig = nasty.fit_process([0.2, 0.8]), plt.figure()
    assert process.plot(fig=fig) is fig and len(fig.axes) == 4
    fig.canvas.draw()
    estimates = fig.axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(estimates, process.params.iloc[:, 1])
    assert len(process.plot("noise").axes[0].patches) == 2  # both quantiles are shaded
    process[0.2].plot_diagnostics().canvas.draw()
    with pytest.raises(ValueError, match="optimizer='gumbel'"):
        process[0.2].plot_gates()


@pytest.mark.filterwarnings("ignore::iqreg.DirectionWarning")
def test_network_figures():
    data = make_random_network(300, p=3, n_env=3).data.rename(columns={"x1": NASTY})
    net = iqreg.discover(data, "env", taus=[0.5])
    fig = net.plot()
    fig.canvas.draw()
    assert len(fig.axes[0].patches) == len(net.edges) + len(net.undirected) > 0
    net.plot_frequencies().canvas.draw()
    assert "<b>" not in net._repr_html_()
