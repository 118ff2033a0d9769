"""Files as people save them give the clean file's result, or a message that names the cause."""

import io

import pandas as pd
import pytest
from helpers import assert_same_fit, build

import iqreg


def fit(text):
    return build(pd.read_csv(io.BytesIO(text.encode()))).fit()


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\n,,,,,,\n\n", 5),
        lambda text: text.replace("\n", "\n ").rstrip(),
        lambda text: text.replace("\n", ",\n"),
    ],
)
def test_harmless_variants(table, change):
    text = table.to_csv(index=False)
    assert_same_fit(fit(change(text)), fit(text))


@pytest.mark.parametrize(
    "save, message",
    [
        (lambda t: t.round(2).to_csv(index=False, sep=";"), "sep=';'"),
        (
            lambda t: t.map(
                lambda v: f"{v:.2f}".replace(".", ",") if isinstance(v, float) else v
            ).to_csv(index=False, sep=";"),
            "decimal=','",
        ),
        (lambda t: t.to_csv(index=False, sep="\t"), "sep="),
        (lambda t: t.to_csv(index=False, decimal=","), "numbers stored as text"),
        (lambda t: t.to_csv(index=False).replace(",", ", "), "Did you mean ' x'"),
        (lambda t: t.to_csv(index=False) * 2, "numbers stored as text"),
        (lambda t: "Survey,,,,,,\n" + t.to_csv(index=False), "skiprows"),
    ],
)
def test_misread_files_are_refused(table, save, message):
    with pytest.raises(ValueError, match=message):
        fit(save(table))


def test_mixed_case_labels_warn(table):
    with pytest.warns(iqreg.DataWarning, match="'job'.*'NURSE'"):
        fit(table.to_csv(index=False).replace("nurse", "NURSE", 40))


@pytest.mark.parametrize(
    "label, rows", [("nurse.", 9), ("ｎｕｒｓｅ", 9), ("nur\u200bse", 9), ("<b>nurse", 1)]
)
def test_mistyped_labels_warn(table, label, rows):
    with pytest.warns(iqreg.DataWarning, match="'job'"):
        build(pd.read_csv(io.StringIO(table.to_csv(index=False).replace("nurse", label, rows))))


def test_rows_that_end_in_a_separator_warn_of_the_shift(table):
    header, body = (
        table[["site", "noise", "y", "x", "z", "child"]]
        .assign(spare=1)
        .to_csv(index=False)
        .split("\n", 1)
    )
    data = pd.read_csv(io.StringIO(header + "\n" + body.replace("\n", ",\n")))
    with pytest.warns(iqreg.DataWarning, match="index_col=False"):
        build(data, "y ~ x", env=[0, 1] * 450)
