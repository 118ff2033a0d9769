"""The default summary, the report page, and pooling over imputations."""

import html
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import build
from matplotlib import pyplot as plt
from statsmodels.imputation import mice

import iqreg
from iqreg.datasets import make_model1, make_random_scm
from iqreg.report.tables import rounded
from iqreg.selection import score_tests

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
NASTY = "<script>$a_%&</script>"


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def sites():
    """x has one slope everywhere, and z one that differs by site. The units are large."""
    rng, site = np.random.default_rng(0), np.arange(1800) % 6
    x, z, idle, noise = rng.normal(size=(4, 1800))
    y = 1000 * (3 * x + (1 + site) * z + 2 * noise)
    return pd.DataFrame({"y": y, "x": x, "z": z, "idle": idle, "site": site, "arm": 1 * (idle > 0)})


def test_it_leads_with_the_effects_and_says_each_thing_once(sites):
    res = build(sites, "y ~ x + z + idle").fit()
    text = words(summary := res.summary())
    assert text.startswith("On the median of y, the effect of x is stable")
    assert "effect of z varies" in text and "Warning" not in text
    assert [row[-1] for row in summary.shown[1].cells] == ["", "stable", "varies", "no signal"]
    assert len(str(summary).splitlines()) - 4 <= 26 and not re.search(r"Gamma|\de\+", text)
    drift, size = re.search(r"about (\S+) from .* SD is about (\S+)\. ", text).groups()
    figures = [float(figure.replace(",", "")) for figure in (drift, size)]
    assert figures == pytest.approx([1000 * np.std(range(6)), res.resid.std()], rel=0.15)
    assert "Gamma" in str(res.summary(details=True))


def test_the_detailed_tables_keep_their_places():
    res = build(make_model1().data, "y ~ x1 + x2 + x3 + x7", "env").fit()
    short, detailed = res.summary(), res.summary(details=True)
    before = str(short)
    assert [t.as_text() for t in short.tables] == [t.as_text() for t in detailed.tables]
    assert len(short.tables) == 4 and str(short) == before == str(pickle.loads(pickle.dumps(short)))
    del short.tables[2:]
    assert "Gamma" in str(short) and "loss_change" not in str(short)
    assert "Invariant Quantile Regression Results" in res.summary().as_latex()


def test_score_tests_give_the_roles_that_refits_do(monkeypatch):
    model = build(make_random_scm(600, p=8, n_env=3).data, "y ~ .", "env")
    quick = model.fit().roles()
    monkeypatch.setattr(score_tests, "_apply", lambda selector: False)
    pd.testing.assert_frame_equal(quick, model.fit().roles())
    assert {"cause", "varies", "no signal"} <= set(quick["role"])


def test_numbers_have_no_exponent():
    found = [rounded(value) for value in (1213.0, 0.0001234, 0, np.nan, 2e20)]
    assert found == ["1,210", "0.000123", "0", "-", "2e+20"]


def test_a_lone_row_gives_its_intercept_a_wide_error(sites):
    data = sites.assign(site=np.r_[98, 99, 99, sites["site"][3:]])
    own = build(data, "y ~ x + z", env_intercepts=True).fit(gamma=0)._record.details.covariance.own
    assert 0.5 < own[-2] / own[-1] < 3


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.found = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


@pytest.mark.parametrize(
    "make, call",
    [
        (lambda m, d: m.fit(0.7, tolerance=0.1), "model.fit(0.7, tolerance=0.1)"),
        (lambda m, d: m.fit_process([0.3, 0.7]), "model.fit_process([0.3, 0.7])"),
        (lambda m, d: m.effect("arm", [0.5]), "model.effect('arm', taus=[0.5])"),
        (lambda m, d: iqreg.discover(d, "site", taus=[0.5]), "(data, env='site', taus=[0.5])"),
    ],
    ids=["fit", "process", "effect", "network"],
)
def test_a_report_stands_alone_and_keeps_labels_as_text(sites, make, call, tmp_path):
    data, before = sites.rename(columns={"y": NASTY}), plt.get_fignums()
    make(build(data, f"Q({NASTY!r}) ~ x + z + arm"), data).save(tmp_path / "saved")
    iqreg.load(tmp_path / "saved").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    tags, text = Tags(page).found, html.unescape(page)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags} and plt.get_fignums() == before
    sources = [own["src"] for _, own in tags if "src" in own]
    assert sources and all(source.startswith("data:image/png") for source in sources)
    assert NASTY.split("$")[0] in text and call in text and f"iqreg {iqreg.__version__}" in text
    assert "Assumptions" in text and "A plot is missing" not in text


@pytest.mark.parametrize("given", [False, True])
def test_the_call_marks_a_subset_and_further_moments(sites, given, tmp_path):
    model = build(sites, "y ~ x", subset=sites["x"] > -1 if given else None)
    model.fit(estimator="ks-iqr", moments=np.square if given else None).save(tmp_path / "saved")
    iqreg.load(tmp_path / "saved").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert ("subset=..." in page) == ("moments=..." in page) == given


def test_a_report_without_the_rows(sites, tmp_path):
    (res := build(sites, "y ~ x").fit()).remove_data()
    res.report(tmp_path / "page.html")
    assert "plots need the rows" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        res.report(tmp_path / "absent" / "page.html")


def test_mice_pools_by_rubins_rules_or_refuses(sites):
    data = sites[["y", "x", "z", "site"]].head(300).copy()
    data.loc[::7, "x"] = np.nan

    def analysis(formula="y ~ x + z", **options):
        imputer = mice.MICEData(data)
        return mice.MICE(formula, iqreg.InvariantQuantReg, imputer, 0, {"env": "site"}, options)

    pooled = (run := analysis(gamma=0, q=0.7)).fit(1, 3)
    b, se = (np.array([getattr(fit, a) for fit in run.results_list]) for a in ("params", "bse"))
    np.testing.assert_allclose(
        pooled.bse**2, np.mean(se**2, axis=0) + b.var(axis=0, ddof=1) * 4 / 3
    )
    assert "InvariantQuantReg" in str(pooled.summary())
    for refused, message in ((analysis(), "gamma=0"), (analysis("y ~ s(x)", gamma=0), "curves")):
        with pytest.raises(ValueError, match=message):
            refused.fit(1, 2)
