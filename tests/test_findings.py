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
