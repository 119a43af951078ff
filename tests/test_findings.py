"""Terms in a column list, and findings that claim no more than the evidence."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from test_commands import record, run
from typer.testing import CliRunner

import fusiontorch as ft
from fusiontorch._cli import app


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    size, noise = rng.lognormal(0, 1, 300), rng.normal(size=300)
    return pd.DataFrame({"size": size, "arm": np.tile([*"abc"], 100), "noise": noise})


def fit(frame, options):
    frame.to_csv("t.csv", index=False)
    return record(f"fit t.csv {options}")


def predicted(frame, options=""):
    frame.to_csv("new.csv", index=False)
    return pd.read_csv(io.StringIO(run(f"predict out new.csv {options}").stdout))


def test_terms_match_a_formula_and_are_rebuilt(data, rng):
    data["y"] = rng.poisson(np.exp(1 + np.log(data["size"]) / 2))
    terms = "LOG(size),sqrt(Size),square(noise),noise:arm"
    found = fit(data, f"--response y --covariates {terms} --family poisson --groups 1 --out out")
    names = ["log(size)", "sqrt(size)", "square(noise)", "noise:arm[b]", "noise:arm[c]"]
    formula = "y ~ np.log(size) + np.sqrt(size) + I(noise**2)"
    formula += " + I(noise * (arm == 'b')) + I(noise * (arm == 'c'))"
    glm = smf.poisson(formula, data).fit(disp=0)
    assert found["coef"] == pytest.approx(dict(zip(names, glm.params[1:], strict=True)), abs=1e-3)
    new = data[data["arm"] == "c"].drop(columns="y")
    np.testing.assert_allclose(predicted(new)["predicted_y"], glm.predict(new), rtol=2e-3)


def test_a_spline_keeps_its_knots_and_a_log_is_undone(data):
    data["x"] = np.linspace(0, 5, 300)
    data["y"] = np.exp(np.sin(data["x"]) + data["noise"] / 50)
    found = fit(data, "--response log(y) --covariates spline(x) --groups 1 --out out")
    assert "no one slope describes it" in " ".join(found["finding"])
    new = predicted(data.iloc[40:90])  # whose own quantiles would be other knots
    np.testing.assert_allclose(new["predicted_y"], np.exp(np.sin(new["x"])), rtol=0.06)
    assert list(fit(data, "--response log(y) --groups 1 --ignore arm")["coef"]) == [
        "size",
        "noise",
        "x",
    ]


def test_predict_rebuilds_a_pools_terms(data):
    pool = ft.candidate_pool(data[["size", "arm"]], lags=[0, 1])
    pool = pool[["size[-1]^2", "size*arm[b][-1]"]]
    rows = data.loc[pool.index].assign(y=data["noise"] + 6 * (pool["size[-1]^2"] > 1))
    model = ft.StructuralHSA(varying=None, max_size=1).fit(rows[["size"]], rows["y"], pool)
    Path("out").mkdir()
    ft.save(model, "out/model.safetensors")
    expected = model.predict(rows[["size"]], pool)
    np.testing.assert_allclose(predicted(data)["predicted_y"], np.r_[np.nan, expected])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--covariates log(noise)", "log(noise) needs values above 0, but line"),
        ("--covariates log(arm)", "'arm' holds text"),
        ("--covariates log(sise)", "Did you mean 'size'?"),
        ("--covariates exp(noise)", "The transforms are log(x)"),
        ("--covariates \"__import__('os').getcwd()\"", "no such column"),
        ("--covariates noise,sqrt(y)", "in both --covariates and --response"),
        ("--response spline(size)", "A spline is no response"),
    ],
)
def test_a_bad_term_is_explained(options, words, data):
    data.assign(y=data["size"] + 1).to_csv("t.csv", index=False)
    assert words in run(f"fit t.csv --response y {options}", code=1).stderr


@pytest.mark.parametrize("logs", ["lifespan", "log(lifespan)"])
def test_a_curve_is_the_headline_and_its_command_straightens_it(logs, data):
    straight = 10 + np.log(data["size"]) + data["noise"] / 5
    data["lifespan"] = straight if logs == "lifespan" else np.exp(1.7 * straight - 15)
    found = fit(data, "--response lifespan --covariates size --out out")
    assert "lifespan follows a curve in size" in found["finding"][0]
    command = found["suggested_command"].removeprefix("fusiontorch ")
    assert command.replace("'", "") == f"fit t.csv --response {logs} --covariates log(size)"
    assert "one regression describes all" in record(command)["finding"][0]
    page = Path("out/report.html").read_text("utf-8")
    assert "Try this next" in page
    assert ("An even band" in page) == (found["n_groups"] == 1)


def test_a_limit_a_spread_and_an_exposure_are_headlines(data, rng):
    data["x"] = np.linspace(1, 9, 300)
    data["capped"], data["fan"] = (
        (data["x"] + data["noise"]).clip(upper=7),
        data["x"] * data["noise"],
    )
    assert "a ceiling of 7" in fit(data, "--response capped --covariates x")["finding"][0]
    assert "fan changes with x" in fit(data, "--response fan --covariates x")["finding"][0]
    data["claims"] = rng.poisson(20 * data["size"])
    found = fit(data, "--response claims --covariates arm,size --family poisson")
    assert found["suggested_command"].endswith("arm --family poisson --exposure size")


def test_least_squares_stands_beside_a_robust_slope_that_differs(data):
    data["y"] = data["noise"] + np.where(data["noise"] > 1.5, 30 * data["size"], data["size"] / 9)
    text = " ".join(fit(data, "--response y --covariates noise --groups 1")["finding"])
    slope = np.polyfit(data["noise"], data["y"], 1)[0]
    assert f"Least squares, which follows the mean, gives {slope:.3g} higher" in text
    assert "robust slopes" in text


@pytest.mark.parametrize(("pvalue", "words"), [(0.3, "No clear subgroups"), (0.01, "fall into 2")])
def test_weak_evidence_is_tested_and_the_headline_follows(pvalue, words, monkeypatch):
    result, real = type("Result", (), {"pvalue": pvalue}), ft.SubgroupRegressor.test_groups
    monkeypatch.setattr(
        ft.SubgroupRegressor, "test_groups", lambda *a, **k: real(*a, **k, n_resamples=3) and result
    )
    samples = (pd.DataFrame({"y": np.random.default_rng(s).normal(size=60)}) for s in range(99))
    weak = next(
        frame
        for frame in samples
        if "is weak" in str(ft.SubgroupRegressor().fit(None, frame["y"]).summary())
    )
    found = fit(weak, "--response y")
    assert words in found["finding"][0]
    assert found["p_value"] == pvalue


def test_unused_columns_that_go_with_the_groups_are_named(data, rng):
    high = data["arm"] == "b"
    data = data.assign(y=data["noise"] + 12 * high, age=rng.normal(50 + 10 * high, 5), junk="?x")
    found = fit(data, "--response y --covariates none --ignore noise")
    assert found["goes_with"] == ["arm", "age"]
    assert "match the unused column arm, which tells the group of 100%" in found["finding"][1]
    assert record("cluster t.csv --columns y")["goes_with"] == ["arm", "age"]


def test_no_number_is_mere_rounding(data):
    data["x"] = data["size"] - data["size"].mean()
    data.assign(y=0.3 * data["x"]).to_csv("t.csv", index=False)
    assert "e-1" not in run("fit t.csv --response y --covariates x --groups 1").stdout


def test_predict_takes_our_own_rows(data):
    data = data.assign(group=data["size"], arm=data["arm"].map({"a": "+ve", "b": "-ve", "c": "=x"}))
    data["y"] = data["noise"] + 2 * data["group"] + 9 * (data.index % 2) + (data["arm"] == "+ve")
    fit(data, "--response y --covariates group,arm --out out")
    own = pd.read_csv(io.StringIO(run("predict out out/rows.csv").stdout))
    pd.testing.assert_frame_equal(own, predicted(data))


def test_a_column_of_numbers_with_units_is_blamed_on_its_cells(data):
    notes = fit(data.assign(size=data["size"].round(3).astype(str) + " kg"), "--response noise")
    assert any("looks like numbers" in n and " kg' on line 2" in n for n in notes["notes"])


def test_standard_input(data):
    command = ["fit", "-", "--response", "noise", "--covariates", "size", "--out", "out"]
    result = CliRunner().invoke(app, command, input=data.to_csv(index=False))
    assert "all 300 rows" in result.stdout
    assert "<pre>fusiontorch fit - " in Path("out/report.html").read_text("utf-8")


def test_a_misspelt_column_is_reported_before_torch_is_loaded(data):
    data.to_csv("t.csv", index=False)
    script = "import sys; sys.modules['torch'] = None; from fusiontorch._cli import app; app()"
    command = [sys.executable, "-c", script, "fit", "t.csv", "--response", "nois"]
    assert "Did you mean 'noise'?" in subprocess.run(command, capture_output=True, text=True).stderr


def test_bands_are_compared_with_the_lowest(data, rng):
    data["age"] = data["arm"].map({"a": "25-40", "b": "<25", "c": ">40"})
    data["y"] = rng.poisson(data["size"] * data["arm"].map({"a": 4, "b": 8, "c": 2}))
    found = fit(data, "--response y --covariates age --exposure size --groups 1")
    glm = smf.poisson("y ~ C(age, Treatment('<25'))", data, exposure=data["size"]).fit(disp=0)
    for k, band in enumerate(["25-40", ">40"], 1):
        [said] = [s for s in found["finding"] if f"is {band} rather than <25, the rate of y" in s]
        expected = np.exp([glm.params.iloc[k], *glm.conf_int().iloc[k]])
        assert list(map(float, re.findall(r"0\.\d+", said))) == pytest.approx(expected, rel=0.01)
    assert list(found["coef"]) == ["age[<25]", "age[>40]"]


def test_codes_are_categories_in_a_product_too(data):
    data["code"] = data["arm"].map({"a": 1, "b": 2, "c": 3})
    data["y"] = data["size"] * data["code"].map({1: 0, 2: 5, 3: -2}) + data["noise"] / 10
    options = "--response y --covariates size,code,size:code --categorical code --groups 1"
    found = fit(data, f"{options} --out out")["coef"]
    assert [found["size:code[2]"], found["size:code[3]"]] == pytest.approx([5, -2], abs=0.03)
    new = predicted(data[data["code"] == 2].drop(columns="y"))
    np.testing.assert_allclose(new["predicted_y"], 5 * new["size"], atol=0.2)
    wrong = CliRunner().invoke(
        app, "fit t.csv --response y --covariates log(code) --categorical code"
    )
    assert "'code' is in --categorical" in wrong.stderr


def test_a_curve_in_a_few_whole_numbers_suggests_a_category(data):
    data["diet"] = np.tile([1, 2, 3, 4], 75)
    data["y"] = np.array([0, 3, 3.5, 1])[data["diet"] - 1] + data["noise"]
    command = fit(data, "--response y --covariates diet")["suggested_command"]
    assert command.endswith("--covariates diet --categorical diet")


def test_counts_suggest_their_family_and_hours_at_a_floor_do_not(data, rng):
    data["visits"] = rng.negative_binomial(1, 1 / (1 + 3 * np.exp(data["noise"] / 2)))
    found = fit(data, "--response visits --covariates noise")
    assert "visits looks like a count" in found["finding"][0]
    assert found["suggested_command"].endswith("--family negative_binomial")
    data["hours"] = (500 * (data["noise"] + rng.normal(size=300))).round().clip(lower=0)
    assert "a floor of 0" in fit(data, "--response hours --covariates noise")["finding"][0]


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_units_are_suggested_and_then_their_own_slopes(spread, data, rng):
    data["bird"], data["day"] = np.arange(1, 31).repeat(10), np.tile(np.arange(10), 30)
    levels, slopes = rng.normal(size=(2, 30)).repeat(10, axis=1)
    data["y"] = levels + (1 + spread * slopes) * data["day"] + data["noise"]
    command = fit(data, "--response y --covariates day")["suggested_command"]
    assert "--units bird" in command
    found = fit(data, "--response y --covariates day --units bird")
    assert ("slope of day differs between the units" in found["finding"][0]) == bool(spread)
    assert ("--varying day" in (found["suggested_command"] or "")) == bool(spread)


def test_slopes_that_a_changing_spread_weights_are_not_called_the_means(data):
    data["day"], data["subject"] = np.tile(np.arange(1, 11), 30), np.arange(30).repeat(10)
    data["y"] = data["day"] * (1 + data["noise"])
    text = " ".join(fit(data, "--response y --covariates day --units subject")["finding"])
    assert "rows count more where the spread is small" in text
    assert "slopes of the mean" not in text


def test_an_outlier_of_a_regression_is_shown_with_its_residual(data):
    data["y"] = 2 * data["size"] + data["noise"] / 100 + 17 * (data.index == 8)
    data.to_csv("t.csv", index=False)
    text = run("outliers t.csv --response y --covariates size").stdout
    assert float(re.search(r"residual.*\n +10 +0 +(\S+)", text)[1]) == pytest.approx(17, abs=0.05)


def test_grades_with_digits_are_not_taken_for_garbled_numbers(data):
    data.assign(grade=np.tile(["VS1", "SI1", "SI2"], 100)).to_csv("t.csv", index=False)
    assert "Left out 'arm' and 'grade': not numbers" in run("outliers t.csv").stderr


def test_units_are_recognised_by_a_time_that_starts_again(data, rng):
    data["pig"] = np.sort(rng.choice(9000, 30, replace=False)).repeat(10)
    data["week"] = np.tile(np.arange(10), 30)
    assert "--units pig" in fit(data, "--response noise")["suggested_command"]
    data["week"] = rng.permutation(data["week"])
    assert "pig" in fit(data, "--response noise")["coef"]


def test_flags_and_idle_columns_are_put_in_words(data, rng):
    data["female"], data["y.1"] = np.tile([0, 1], 150), np.tile([3, 3, 5, 5], 75)
    noise = data["noise"] - data.groupby(["arm", "female"])["noise"].transform("mean")
    data["y"] = 2 * data["female"] + noise
    found = fit(data, "--response y --covariates female,arm --groups 1")
    assert "Where female is 1 rather than 0, y is 2" in " ".join(found["finding"])
    assert "Given the other columns, no clear link was found for arm." in found["finding"]
    assert not found["notes"]


def test_a_slope_that_least_squares_reverses_is_doubted(data):
    data["x"] = np.linspace(0, 1, 300)
    data["y"] = data["x"] + data["noise"] / 10 - 200 * (data.index % 5 == 0) * (data["x"] > 0.8)
    text = " ".join(fit(data, "--response y --covariates x --groups 1")["finding"])
    assert "the opposite sign for x" in text


def test_predict_says_where_it_extrapolates(data):
    fit(data.assign(x=np.linspace(0, 12, 300)), "--response noise --covariates x --out out")
    pd.DataFrame({"x": [3, 12, 30]}).to_csv("new.csv", index=False)
    assert "In 1 row, first on line 4, 'x' is over 5" in run("predict out new.csv").stderr


@pytest.mark.parametrize("others", ["", ",arm"])
def test_a_curve_without_a_slope_is_not_called_unlinked(data, others):
    data["x"] = np.tile(np.linspace(-2, 2, 100), 3)
    data["y"] = data["x"] ** 2 + (data["arm"] == "b") * bool(others) + data["noise"] / 3
    found = fit(data, f"--response y --covariates x{others} --groups 1")
    assert abs(found["coef"]["x"]) < 0.15
    text = " ".join(found["finding"])
    assert "a curve in x" in text
    assert "clear link" not in text


def test_the_spread_changes_with_a_column_and_not_with_its_bend(data):
    data["x"] = np.linspace(0, 9, 300)
    data["y"] = data["x"] + data["noise"] * np.exp(np.maximum(data["x"] - 3, 0) ** 2 / 12)
    assert "changes with x," in fit(data, "--response y --covariates spline(x)")["finding"][0]


@pytest.mark.parametrize("command", ["cluster", "outliers"])
def test_the_numbers_of_subjects_are_no_measurement(data, command):
    data.assign(subject=np.repeat([11, 12, 13, 41, 42, 43], 50)).to_csv("t.csv", index=False)
    assert "Left out 'subject': identifiers. --columns" in run(f"{command} t.csv").stderr


def test_units_are_not_suggested_where_they_would_hide_the_groups(data):
    data["subject"], data["y"] = data.index // 6, 9 * (data.index % 2) + data["noise"]
    found = fit(data, "--response y --covariates size")
    assert (found["n_groups"], found["suggested_command"]) == (2, None)
    assert "The groups divide most units of 'subject', so --units hides them." in found["notes"]


def test_least_squares_keeps_the_units_intercepts(data, rng):
    data["firm"] = data.index // 25
    data["x"], data["big"] = data["firm"] + rng.normal(size=300), data["firm"] % 2
    data["y"] = data["x"] + 5 * data["firm"] + data["noise"] / 5
    found = fit(data, "--response y --covariates x,big --units firm --groups 1")
    assert found["coef"]["x"] == pytest.approx(1, abs=0.1)
    assert "Least squares" not in " ".join(found["finding"])
    assert any("only 12 units" in note for note in found["notes"])


def test_codes_never_tie_but_amounts_may(data, rng):
    data["district"] = 60_000 + rng.choice(4000, 300, replace=False)
    data["income"] = 100_000 + rng.choice(800_000, 300, replace=False)
    found = fit(data, "--response noise --groups 1 --loss squared")
    assert "income" in found["coef"]
    assert "Left out 'district': identifiers. --covariates sets the list." in found["notes"]
    assert any("steers only the search" in note for note in found["notes"])


def test_groups_that_follow_a_covariate_may_have_their_own_slopes(data, rng):
    data["x"] = np.linspace(-3, 3, 300)
    data["y"] = data["x"] + 9 * (data["x"] > rng.logistic(size=300)) + data["noise"]
    notes = " ".join(fit(data, "--response y --covariates x")["notes"])
    assert "shares change with x" in notes
    assert "shares" not in " ".join(fit(data, "--response y --varying x --covariates x")["notes"])


def test_outliers_are_measured_against_the_spread_at_their_row(data):
    x = np.linspace(1, 30, 300)
    y = 2 * x + x * data["noise"].to_numpy()
    y[10] += 25  # far for its row, and ordinary where x is large
    marked = ft.OutlierShiftRegressor(n_groups=1).fit(x[:, None], y).outliers_
    assert marked[10]
    assert (np.abs(data["noise"][marked].drop(10)) > 2).all()


def test_dates_that_are_written_as_numbers_are_no_codes(data):
    data["date"] = pd.date_range("2020-01-01", periods=300).strftime("%Y%m%d")
    notes = fit(data, "--response noise --groups 1")["notes"]
    assert "Left out 'date': dates. --covariates sets the list." in notes


def test_columns_that_hide_each_other_are_not_called_unlinked(data, rng):
    first, idle = rng.normal(size=(2, 300))
    data = data.assign(first=first, twin=first + rng.normal(0, 0.02, 300), idle=idle)
    data["y"] = data["first"] + data["twin"] + data["noise"]
    ols = smf.ols("y ~ first + twin + idle", data).fit()
    assert ols.pvalues[1:].min() > 0.05 > ols.f_test("first = 0, twin = 0").pvalue
    finding = " ".join(fit(data, "--response y --covariates first,twin,idle")["finding"])
    assert "Together, first and twin have a clear link" in finding
    assert "no clear link was found for idle." in finding
    finding = " ".join(fit(data, "--response idle,y --covariates first,twin")["finding"])
    assert finding.count("Together, first and twin have a clear link") == 1
    finding = " ".join(fit(data, "--response noise --covariates first,twin")["finding"])
    assert "No shared covariate has a clear link" in finding


def test_levels_that_differ_from_each_other_but_not_from_a_rare_first(data):
    data["arm"] = np.where(data.index < 3, "a", np.where(data.index % 2, "b", "c"))
    data["y"] = data["arm"].map({"a": 0, "b": -0.4, "c": 0.4}) + data["noise"] * (data.index >= 3)
    finding = " ".join(fit(data, "--response y --covariates arm")["finding"])
    assert "The levels of arm differ" in finding
    assert "No shared covariate" not in finding


def test_days_that_begin_at_one_are_counts(data, rng):
    data["days"] = 1 + rng.negative_binomial(1, 1 / (1 + 6 * np.exp(data["noise"] / 2)))
    command = fit(data, "--response days --covariates noise")["suggested_command"]
    assert command.endswith("--family negative_binomial")


def test_labels_with_letters_are_not_taken_for_garbled_numbers(data):
    data["tag"] = [f"{'BL'[row % 2]}{row % 90:02}" for row in data.index]
    notes = " ".join(fit(data, "--response noise")["notes"])
    assert "'tag': text with too many categories" in notes


@pytest.mark.parametrize(("name", "shuffled"), [("provider", False), ("provnum", True)])
def test_serial_numbers_that_repeat_are_labels_and_round_amounts_are_not(name, shuffled, data, rng):
    steps = np.repeat(np.sort(rng.choice(40, 20, replace=False)), 15)
    data = data.assign(**{name: 30001 + steps}, salary=30000 + 500 * steps)
    found = fit(data.sample(frac=1, random_state=0) if shuffled else data, "--response noise")
    assert found["suggested_command"].endswith(f"--units {name}")
    assert "salary" in found["coef"]
    assert name not in found["coef"]


@pytest.mark.parametrize("options", ["", "--family poisson", "--units who"])
def test_a_slope_that_differs_with_a_category_is_named(options, data, rng):
    data["who"], data["x"] = data.index % 60, rng.uniform(-1, 1, 300)
    for gap in (0.0, 0.8):
        eta = 1 + data["x"] * (0.3 + gap * (data["arm"] == "b"))
        data["y"] = rng.poisson(np.exp(eta)) if "poisson" in options else eta + data["noise"] / 2
        found = fit(data, f"--response y --covariates x,arm {options}")
        assert ("the slope of x differs with arm" in found["finding"][0]) == bool(gap)
    again = record(found["suggested_command"].removeprefix("fusiontorch "))
    assert again["coef"]["x:arm[b]"] == pytest.approx(0.8, abs=0.35)
    assert "differs with" not in again["finding"][0]


def test_the_column_that_a_yes_or_no_was_made_from_is_named(data):
    found = fit(data.assign(big=1 * (data["size"] > 1)), "--response big")
    assert "size alone tells big in every row" in found["finding"][0]
    assert found["suggested_command"].endswith("--covariates arm,noise")


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_at_a_limit_are_outliers_only_if_their_fit_is_far_inside(sign, data, rng):
    x = np.r_[2.5, rng.normal(size=299)]
    y = np.r_[0, np.maximum(5 + 10 * x + data["noise"], 0)[1:]]
    pd.DataFrame({"x": x, "y": sign * y}).to_csv("t.csv", index=False)
    found = record("outliers t.csv --response y --out out")
    marked = np.array(found["outlier_lines"]) - 2
    assert marked[0] == 0
    assert (5 + 10 * x[marked[y[marked] == 0]] > 2).all()  # over two of the noise's deviations
    assert len(marked) < 10
    assert found["coef"]["x"] == pytest.approx(10 * sign, abs=0.3)
    assert np.flatnonzero(predicted(pd.read_csv("t.csv"))["outlier"]).tolist() == marked.tolist()
    assert "pile up" in " ".join(found["notes"])
    assert "pile up" not in " ".join(record("outliers t.csv --response y --limits none")["notes"])


def test_no_note_says_that_the_user_asked_for_a_count_that_the_outlier_fit_chose():
    x, noise = np.random.default_rng(3).normal(size=(2, 300))
    y = np.maximum(15 * x + noise / 20, -14)  # the rows at the floor form minor groups
    model = ft.OutlierShiftRegressor(limits=None).fit(x[:, None], y)
    assert model.n_groups_ == 1
    assert "asked for" not in " ".join(model.summary().notes)


def test_a_cluster_that_is_a_pile_is_called_one(data, rng):
    far = data.index < 100
    frame = pd.DataFrame({"owed": np.where(far, 0, 9 + data["noise"]), "x": rng.normal(8 * far)})
    frame.assign(kind=np.where(far, "new", "old")).to_csv("t.csv", index=False)
    finding = " ".join(record("cluster t.csv")["finding"])
    assert "100% of the rows have owed = 0" in finding
    assert finding.count("kind[") == 1


def test_skewed_noise_passes_for_no_difference_in_slopes(data, rng):
    for _ in range(6):
        data["y"] = data["noise"] + (data["arm"] == "b") + rng.exponential(size=300)
        assert "differs with" not in fit(data, "--response y --groups 1")["finding"][0]


@pytest.fixture
def absences(rng):
    """Every arm begins at 0, and only reaches further: its edge says nothing of its median."""
    arm = np.arange(150) % 2
    return pd.DataFrame({"arm": arm, "days": rng.exponential(12 + 10 * arm).round()})


def test_the_edge_of_a_skew_does_not_set_the_slopes_of_the_typical_row(absences):
    median = smf.quantreg("days ~ arm", absences).fit().params["arm"]
    slope = fit(absences, "--response days --limits none --groups 1")["estimates"][1]
    assert slope["low"] < median < slope["high"]


def test_the_half_quantile_is_the_median(absences):
    absences["days"] += np.linspace(0, 0.01, 150)  # without ties, there is one answer
    found = fit(absences, "--response days --quantile 0.5 --groups 1")
    medians = absences.groupby("arm")["days"].median()
    assert found["coef"]["arm"] == pytest.approx(medians[1] - medians[0], abs=1e-4)


def test_clear_links_beyond_the_first_three_are_named(data, rng):
    X = pd.DataFrame(rng.normal(size=(300, 4)), columns=[*"abcd"])
    finding = fit(X.assign(y=X @ [4, 3, 2, 1] + data["noise"]), "--response y")["finding"]
    assert "The table of coefficients also has clear links with d." in finding


def test_a_level_without_complete_rows_has_no_product(data):
    data["y"] = data["noise"].mask(data["arm"] == "c")
    found = fit(data, "--response y --covariates size,arm,size:arm --groups 1")
    assert list(found["coef"]) == ["size", "arm[b]", "size:arm[b]"]


def test_a_group_of_tied_responses_hides_no_link(data):
    data["y"] = np.maximum(3 * data["noise"] + np.log(data["size"]), 0)
    data["y"] += 6 * (data["y"] > 0)
    found = fit(data, "--response y --covariates size --limits none")
    assert (
        "No conclusion on subgroups yet: group 0 is only rows where y is 0" in found["finding"][0]
    )
    assert "clear link" not in " ".join(found["finding"])
    assert "--groups 1" in found["suggested_command"]


def test_groups_that_sort_a_few_values_are_said_to(data, rng):
    long = rng.logistic(size=300) < data["noise"]
    data["years"] = 11 + 5 * long + rng.binomial(2, 0.5, 300)
    found = fit(data, "--response years --covariates noise,arm,size")
    assert "years has only 6 values, and the groups mostly sort" in found["finding"][0]
    assert "clear link" not in " ".join(found["finding"])


def test_a_few_units_are_not_said_to_vary_smoothly(data):
    data["site"] = data.index % 6
    data["y"] = data["site"] + data["noise"]
    found = fit(data, "--response y --covariates size --units site")
    assert "too few to show whether in groups" in found["finding"][0]
    assert "smoothly" not in " ".join(found["finding"] + found["notes"])


@pytest.mark.parametrize(
    ("arguments", "code"), [("--version", 0), ("cluster no.csv", 1), ("-x", 2)]
)
def test_the_program_ends_with_its_code_after_the_exit_handlers(arguments, code):
    script = (
        "import atexit, fusiontorch._cli as cli; app = cli.app; "
        "cli.app = lambda **named: (atexit.register(print, 'handled'), app(**named)); cli.run()"
    )
    command = [sys.executable, "-c", script, *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout.split()[-1]) == (code, "handled")
