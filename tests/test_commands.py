"""The commands, against the estimators that they stand for."""

import base64
import html
import json
import os
import re
import shlex
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from spreadsheets import VARIANTS, sample
from test_package import DATA
from typer.testing import CliRunner

import fusiontorch as ft
from fusiontorch._cli import app

FIT = "fit table.csv --response outcome --covariates dose,smoker"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample().to_csv("table.csv", index=False)
    return sample()


def run(command, code=0):
    result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def record(command):
    return json.loads(run(f"{command} --json").stdout, parse_constant=pytest.fail)


def test_fit_is_the_estimator_and_writes_everything(table, tmp_path):
    table.loc[[3, 7], "dose"] = np.nan
    table.to_csv("table.csv", index=False, na_rep="?")
    found, complete = record(f"{FIT} --out results"), table.dropna()
    model = ft.SubgroupRegressor().fit(complete[["dose", "smoker"]], complete["outcome"])
    assert (found["n_rows_used"], found["n_rows_dropped"], found["n_groups"]) == (58, 2, 2)
    assert found["group_sizes"] == [30, 28]
    assert found["coef"] == pytest.approx(dict(zip(model.common_names_, model.coef_, strict=True)))

    written = pd.read_csv("results/rows.csv")
    pd.testing.assert_frame_equal(written[list(table)], table, check_dtype=False)
    assert written.index[written["group"].isna()].tolist() == [3, 7]
    assert written["group"].dropna().tolist() == model.labels_.tolist()
    np.testing.assert_allclose(
        written["probability"].dropna(), model.probabilities_.max(1), 0, 1e-6
    )
    estimates = pd.read_csv("results/coefficients.csv")[["estimate", "low", "high"]]
    np.testing.assert_allclose(estimates, model.summary().coefficients.iloc[:, [0, 4, 5]])
    assert ft.load("results/model.safetensors").coef_ == pytest.approx(model.coef_)

    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert "58 rows fall into 2 groups" in page
    assert "Dropped 2 rows for missing values in dose (2)" in page
    assert not re.search(r"(src|href)=\"(?!data:)|<script|<link", page)
    command = html.unescape(re.search("<pre>fusiontorch (.*)</pre>", page)[1])
    assert json.loads(run(f"{command} --overwrite").stdout) == found


def test_a_european_export_gives_the_same_fit(tmp_path):
    (tmp_path / "other.csv").write_bytes(VARIANTS["thousands points"].encode("cp1252"))
    clean, other = (record(f"fit {name}.csv --response OUTCOME") for name in ("table", "other"))
    assert clean["coef"] == other["coef"]
    assert list(clean["coef"])[-4:] == ["income", "age", "dose", "smoker[yes]"]


def test_columns_that_cannot_serve_are_left_out_with_a_note(table):
    extras = {"one": 1, "twice": 2 * table["dose"], "rare": table["age"].where(table.index < 9)}
    extras["date"] = 45_000 + table["age"]  # as a spreadsheet counts days
    table[["id", "dose", "outcome"]].assign(**extras).sample(frac=1, random_state=0).to_csv(
        "table.csv"
    )
    found = record("fit table.csv --response outcome")
    assert (list(found["coef"]), found["n_rows_used"]) == (["dose"], 60)
    assert all(repr(name) in " ".join(found["notes"]) for name in [*extras, "id", "column_1"])


@pytest.mark.parametrize(
    ("options", "estimator", "arguments"),
    [
        ("--varying dose --groups 2", "SubgroupRegressor", {"varying": ["dose"], "n_groups": 2}),
        ("--loss L1 --penalty scad", "SubgroupRegressor", {"loss": "l1", "penalty": "scad"}),
        ("--varying dose --intercept common", "SubgroupRegressor", {"intercept": "common"}),
        ("--structure age --seed 3", "HSA", {"family": "gaussian", "random_state": 3}),
        ("--candidates age,income --varying all", "StructuralHSA", {"varying": ["dose", "smoker"]}),
    ],
)
@pytest.mark.grid
def test_options_reach_the_estimator_and_predict_follows(options, estimator, arguments):
    assert record(f"{FIT} {options} --out results")["estimator"] == estimator
    model = ft.load("results/model.safetensors")
    assert arguments.items() <= model.get_params().items()
    assert record("predict results table.csv")["results"]["group"] == model.labels_.tolist()


@pytest.mark.parametrize(
    ("response", "role", "column", "estimator"),
    [
        ("events", "exposure", "age", ft.HSA("poisson", varying=None)),
        ("events", "trials", "age", ft.HSA("logistic", varying=None)),
        ("outcome", "offset", "age", ft.SubgroupRegressor()),
        ("outcome", "censored", "late", ft.SubgroupRegressor()),
    ],
)
@pytest.mark.grid
def test_what_qualifies_a_response_reaches_fit_and_predict(
    table, rng, response, role, column, estimator
):
    table["events"], table["late"] = rng.binomial(table["age"], 0.3), table.index % 4 == 0
    table.to_csv("table.csv", index=False)
    found = record(
        f"fit table.csv --response {response} --covariates dose --{role} {column} --out to"
    )
    model = estimator.fit(table[["dose"]], table[response], **{role: table[column]})
    assert found["coef"]["dose"] == pytest.approx(model.coef_[0])

    sizes = {} if role == "censored" else {role: table[column]}
    table.rename(columns={column: "other"}).to_csv("new.csv", index=False)
    for command in ("predict to table.csv", f"predict to new.csv --{role} other"):
        results = record(command)["results"]
        assert results["group"] == model.labels_.tolist()
        assert results[f"predicted_{response}"] == pytest.approx(
            model.predict(table[["dose"]], **sizes)
        )
    assert not sizes or f"needs --{role}" in run("predict to new.csv", 1).stderr


def test_limits_are_found_given_or_turned_off(table):
    table.assign(outcome=table["outcome"].clip(upper=6)).to_csv("table.csv", index=False)
    found, given, off = (record(f"{FIT} --limits {text}") for text in ("auto", "none,6", "none"))
    assert "pass --limits none" in found["notes"][0]
    assert found["coef"] == given["coef"] != off["coef"]
    run(f"{FIT} --limits 6", 2)


def test_a_columns_name_is_never_reworded(table):
    table.assign(n_groups=2 * table["dose"]).to_csv("table.csv", index=False)
    assert "column 'n_groups' cannot be determined" in run(f"{FIT},n_groups", 1).stderr


def test_several_responses():
    found = record("fit table.csv --response outcome,age --covariates dose --out results")
    assert found["coef"]["dose"]["outcome"] == pytest.approx(1, abs=0.15)
    assert "predicted_age" in record("predict results table.csv")["results"]


@pytest.mark.parametrize("words", [("No", "YES"), ("false", "True"), ("alive", "dead")])
def test_two_categories_are_a_logistic_response(table, words):
    import statsmodels.api as sm

    y = table["outcome"] > 3
    answers = [words[v].swapcase() if i % 7 == 0 else words[v] for i, v in enumerate(y)]
    table.assign(outcome=answers).to_csv("table.csv", index=False)
    found = record("fit table.csv --response outcome --covariates dose --groups 1 --out results")
    truth = sm.Logit(y, sm.add_constant(table["dose"])).fit(disp=0)
    assert found["coef"]["dose"] == pytest.approx(truth.params["dose"], rel=1e-5)
    *_, predicted = record("predict results table.csv")["results"].values()
    assert predicted == pytest.approx(truth.predict(), abs=1e-5)


def test_predict_keeps_rows_in_place_and_uses_a_known_response(table):
    run(f"{FIT} --out results")
    new = sample(6, seed=1)[["smoker", "outcome", "dose"]].rename(columns=str.upper)
    new["SMOKER"] = new["SMOKER"].str.upper()
    new.loc[0, "DOSE"] = new.loc[1, "OUTCOME"] = np.nan
    new.to_csv("new.csv", index=False, sep=";")
    run("predict results/model.safetensors new.csv --out results")
    written = pd.read_csv("results/predictions.csv")
    assert written["group"][2:].tolist() == [0, 1, 0, 1]
    assert written.loc[0, ["group", "predicted_outcome"]].isna().all()
    assert written["probability"][1] < 0.7 < written["probability"][2:].min()
    expected = ft.load("results/model.safetensors").predict(sample(6, 1)[["dose", "smoker"]])
    np.testing.assert_allclose(written["predicted_outcome"][1:], expected[1:])
    assert run("predict results new.csv").stdout.startswith("SMOKER,OUTCOME,DOSE,group,")


def test_predict_skips_a_new_category_and_refuses_an_impossible_response(table):
    run("fit table.csv --response age --covariates smoker --family poisson --out results")
    table.loc[1, "smoker"] = "once"
    table.to_csv("new.csv", index=False)
    found = record("predict results new.csv")
    assert found["results"]["group"][1] is None
    assert "'once' on line 3" in found["notes"][0]
    table.assign(age=[np.nan, 1, -1] * 20).to_csv("new.csv", index=False)
    assert "line 4 has -1" in run("predict results new.csv", 1).stderr


def test_a_listed_column_is_never_also_the_response(table):
    table[["outcome", "dose"]].to_csv("table.csv", index=False, header=False)
    run("fit table.csv --response 1 --out results")
    table[["dose"]].to_csv("new.csv", index=False, header=False)
    assert max(record("predict results new.csv --columns 1")["results"]["probability"]) < 0.7


def test_notes_on_codes_and_idle_rows(table):
    table.assign(dose=table["dose"].mask(table.index < 2, -999), w=table.index % 9).to_csv("t.csv")
    notes = " ".join(record("fit t.csv --response outcome --covariates dose --weights w")["notes"])
    assert "--missing=-999" in notes
    assert "7 row(s) have weight 0" in notes


def test_predict_with_a_model_fitted_to_arrays(table):
    x = table[["dose"]].to_numpy()
    ft.save(model := ft.SubgroupRegressor().fit(x, table["outcome"].to_numpy()), "model")
    assert "--columns" in run("predict model table.csv", 1).stderr
    found = record("predict model table.csv --columns dose")
    assert found["results"]["predicted_y"] == pytest.approx(model.predict(x))


def test_cluster():
    data = ft.datasets.round_clusters(100, setting=5, random_state=0)
    np.savetxt("points.txt", data.X)
    found = record("cluster points.txt --out results")
    labels = pd.read_csv("results/rows.csv")["group"]
    assert found["n_groups"] == 5
    assert ft.metrics.rand_index(data.labels, labels) == 1
    assert record("predict results points.txt")["results"]["group"] == labels.tolist()


@pytest.mark.parametrize("options", ["--columns dose,outcome", "--response outcome"])
def test_outliers(table, options):
    table.loc[10, "outcome"] = 60
    table.to_csv("table.csv", index=False)
    found = record(f"outliers table.csv {options} --out results")
    assert 12 in found["outlier_lines"]
    assert found["n_outliers"] == pd.read_csv("results/rows.csv")["outlier"].sum() <= 3
    assert record("predict results table.csv")["outlier_lines"] == found["outlier_lines"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit table.csv --response outcom", "Did you mean 'outcome'"),
        ("fit nothing.csv --response y", "nothing.csv: No such file"),
        ("fit . --response y", "Is a directory"),
        ("fit table.csv --response région", "3 categories"),
        (f"{FIT},outcome", "both --covariates and --response"),
        (f"{FIT} --groups 50", "--groups must be at most"),
        (f"{FIT} --family poisson", "[Pp]oisson"),
        (f"{FIT} --limits 0,1", r"--limits put the floor at 0, but line \d+ has"),
        (f"{FIT} --intercept common", "List columns in --varying"),
        (f"{FIT} --trials age", r"response must be from 0 to --trials, but line \d+"),
        (f"{FIT} --family gamma --loss l1", "--loss"),
        (f"{FIT} --device abacus", "abacus"),
        (f"{FIT} --out table.csv/results", "must name a folder"),
        ("outliers table.csv --columns région,age", "holds text"),
        ("predict table.csv table.csv", "not a model"),
    ],
)
def test_errors_are_messages(command, message):
    result = run(f"{command} --json", 1)
    assert re.search(f"Error: .*{message}", result.stderr)
    assert not result.stdout


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "rows.csv").write_bytes(before := (tmp_path / "table.csv").read_bytes())
    assert "replace the input" in run("cluster rows.csv --out . --overwrite", 1).stderr
    assert "--overwrite" in run("cluster table.csv --out .", 1).stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before, before]


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    calls = iter(range(99))

    def sync(_):
        if next(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    assert "No space" in run(f"{FIT} --out new/results", 1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_text_stays_text_and_warnings_reach_the_report(table, tmp_path):
    name = r"=<b>$\frac{$ 剂量"
    table.loc[5, "dose"] = 1e4
    table.rename(columns={"dose": name}).to_csv("table.csv", index=False)
    result = run(f"fit table.csv --response outcome --covariates '{name}' --out results")
    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "Line 7 is so far out" in page
    assert "Line 7 is so far out" in result.stderr
    drawing = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]*)', page)[1]))
    assert name in drawing.itertext()
    assert pd.read_csv("results/coefficients.csv")["term"].iloc[-1] == f"'{name}"
    assert f"'{name}" in pd.read_csv("results/rows.csv")


@pytest.mark.parametrize(
    ("command", "rows"),
    [
        ("fit ACTG175.txt --response cd496 --covariates age,cd40", 1342),
        ("fit bank.csv --response y --covariates age,housing", 4521),
        ("fit cleveland.data --response 8", 297),
        ("fit parkinson_speech.csv --response Rate_of_speech_timing.1 --covariates Age", 130),
        ("cluster seeds_dataset.txt --ignore 8", 210),
        ("fit tone.csv --response tuned --varying stretchratio", 150),
        ("outliers tourism.csv", 180),
    ],
)
def test_public_data_as_they_come(command, rows):
    verb, name, options = f"{command} ".split(" ", 2)
    if not (DATA / name).exists():
        pytest.skip("the data are not ours to distribute; set FUSIONTORCH_DATA to their folder")
    assert record(f"{verb} '{DATA / name}' {options}")["n_rows_used"] == rows


def test_units_are_suggested_fitted_and_predicted(tmp_path, rng):
    subject, day = np.arange(30).repeat(5), np.tile(np.arange(5), 30)
    score = rng.normal(np.where(subject % 2, 1, -1) * day + rng.normal(size=30)[subject], 0.3)
    pd.DataFrame({"subject": subject + 300, "day": day, "y": score}).to_csv("t.csv", index=False)
    unasked = record("fit t.csv --response y")
    assert "subject" not in unasked["coef"]
    assert "add --units subject" in "".join(unasked["notes"])
    found = record("fit t.csv --response y --units subject --varying day --out results")
    assert (found["n_units"], found["group_units"]) == (30, [15, 15])
    assert "Each thin line is a unit" in (tmp_path / "results/report.html").read_text("utf-8")
    predicted = record("predict results t.csv")["results"]
    assert predicted["group"] == pd.read_csv("results/rows.csv")["group"].tolist()
    np.testing.assert_allclose(predicted["predicted_y"], score, atol=1)


def test_coordinates_give_regions(tmp_path, rng):
    days, x = pd.date_range("2021-03-01", periods=80), rng.normal(size=80)
    y = rng.normal(np.where(days < "2021-04-10", 2, -2) * (x + np.sign(x)), 0.3)
    pd.DataFrame({"date": days, "x": x + np.sign(x), "y": y}).to_csv("t.csv", index=False)
    found = record("fit t.csv --response y --coordinates date --out results")
    assert found["n_regions"] == {"intercept": 1, "x": 2}
    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert "The slope of x changes at date 2021-04-10." in page
    assert "00:00:00" not in page
    np.testing.assert_allclose(record("predict results t.csv")["results"]["predicted_y"], y, atol=1)


def test_cluster_takes_gaps_text_and_weights(tmp_path, rng):
    group = np.arange(120) % 2
    table = pd.DataFrame(rng.normal(size=(120, 3)) + 6 * group[:, None], columns=[*"abc"])
    table["plan"] = np.where(rng.random(120) < 0.1 + 0.8 * group, "gold", "<basic>")
    table = table.mask(np.eye(8, 4, dtype=bool)[np.arange(120) // 2 % 8]).assign(w=1 + group)
    table.to_csv("t.csv", index=False)
    found = record("cluster t.csv --weights w --out results")
    assert (found["n_rows_used"], found["columns"]) == (120, ["a", "b", "c", "plan"])
    assert pd.read_csv("results/rows.csv")["group"].tolist() == group.tolist()
    shares = pd.read_csv("results/coefficients.csv").query("column == 'plan[gold]'")["centre"]
    np.testing.assert_allclose(shares, [0.1, 0.9], atol=0.1)
    assert "<basic>" not in (tmp_path / "results/report.html").read_text("utf-8")
    assert record("predict results t.csv")["results"]["group"] == group.tolist()


@pytest.mark.parametrize("scoring", ["", "--scoring published"])
def test_an_outlier_is_shown_with_its_column(scoring, rng):
    table = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(0, 0.2, (200, 10))).add_prefix("c")
    table.loc[50, "c9"] = 12
    table.to_csv("t.csv", index=False)
    found = record(f"outliers t.csv {scoring}")
    assert found["outlier_columns"][found["outlier_lines"].index(52)] == ["c9"]
    assert "c9 = 12 (" in run(f"outliers t.csv {scoring}").stdout
