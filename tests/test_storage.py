"""Saved models: whole, lasting, and safe to open."""

import gzip
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch
from saved_models import FIXTURES, answers, cases, later_cases, table
from sklearn.exceptions import NotFittedError

import fusiontorch as ft
from fusiontorch._storage import file

FIRST = FIXTURES / "format_1"
FILES = sorted(FIXTURES.glob("format_*/*.safetensors"))
KINDS = sorted({path.stem for path in FILES})
PICKLES = sorted(FIXTURES.glob("pickles_*/*.gz"))


def named(path):
    return f"{path.parent.name}/{path.name}"


def assert_same(found, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-7, atol=1e-12, err_msg=name)


def reopened(model, folder):
    ft.save(model, folder / "model")
    return ft.load(folder / "model")


def rewritten(folder, edit):
    """The first fixture, with its header edited and its checksum made right."""
    with safetensors.safe_open(FIRST / "intercepts.safetensors", "numpy") as saved:
        header, arrays = saved.metadata(), {k: saved.get_tensor(k) for k in list(saved.keys())}
    edit(header)
    header["sha256"] = file._checksum(header["model"], arrays)
    safetensors.numpy.save_file(arrays, folder / "model", header)
    return folder / "model"


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_comes_back_whole(kind, tmp_path, monkeypatch):
    model, arguments = (cases(table()) | later_cases(table()))[kind]
    ft.save(model.fit(**arguments), tmp_path / "model")
    with monkeypatch.context() as patch:
        for name in ("load", "loads", "Unpickler"):
            patch.setattr(pickle, name, None)
        loaded = ft.load(tmp_path / "model")
    assert (repr(loaded), vars(loaded).keys()) == (repr(model), vars(model).keys())
    found = answers(loaded, arguments)
    for name, value in answers(model, arguments).items():
        np.testing.assert_allclose(found[name], value, rtol=1e-12, err_msg=name)
    assert repr(reopened(loaded, tmp_path)) == repr(model)

    pickled = pickle.dumps(model, protocol=2)  # which spells each class out in one place
    classes = [name for code, name, _ in pickletools.genops(pickled) if code.name == "GLOBAL"]
    ours = {name.split()[1] for name in classes if name.startswith("fusiontorch")}
    assert ours <= {*ft.__all__, *ft.losses.__all__, *ft.penalties.__all__, *ft.graphs.__all__}
    assert_same(answers(pickle.loads(pickled), arguments), found)


@pytest.mark.parametrize("path", FILES, ids=named)
def test_every_format_still_opens(path, tmp_path):
    data = pd.read_csv(path.parent / "table.csv", index_col=0)
    model, arguments = ft.load(path), (cases(data) | later_cases(data))[path.stem][1]
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    assert_same(answers(model, arguments), expected)
    assert_same(answers(reopened(model, tmp_path), arguments), expected)


@pytest.mark.parametrize("path", PICKLES, ids=named)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.skipif(pd.__version__ < "3", reason="pandas opens no pickle of a later pandas")
def test_a_releases_pickles_still_open(path, tmp_path):
    model, arguments, expected, summary = pickle.loads(gzip.decompress(path.read_bytes()))
    for opened in (model, reopened(model, tmp_path)):
        assert_same(answers(opened, arguments), expected)
        assert summary is None or str(opened.summary()) == summary


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("pickles_*/solve.pickle")), ids=named)
def test_a_releases_problems_and_paths_still_open(path):
    problem, solver, solutions = pickle.loads(path.read_bytes())
    assert solver.solve(problem).objective == pytest.approx(solutions[0].objective)


def test_a_pickle_of_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        ft.HSA().__setstate__(ft.HSA().__getstate__() | {"_format": 3})


@pytest.mark.parametrize(
    "arguments",
    [
        {"random_state": np.random.RandomState(3), "device": torch.device("cpu")},
        {"varying": pd.Index(["x"]), "categorical": np.array(["kind"]), "n_groups": np.int64(2)},
        {"loss": ft.losses.L1(), "penalty": ft.penalties.Log(1.0, 0.5)},
        {"loss": ft.losses.Quantile(0.2), "penalty": ft.penalties.TruncatedL1(1.0, 2.0)},
        {"loss": ft.splitting.LLA(ft.splitting.ProximalGradient(ft.splitting.AMA(False)))},
        {"loss": ft.graphs.Complete(4, 2.0), "varying": range(2)},
    ],
)
def test_arguments_of_every_type(arguments, tmp_path):
    model = ft.load(FIRST / "intercepts.safetensors").set_params(**arguments)
    for name, value in reopened(model, tmp_path).get_params().items():
        if isinstance(value, np.random.RandomState):
            assert value.rand() == model.random_state.rand()
        else:
            assert str(value) == str(getattr(model, name))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024", periods=40, tz="Europe/Rome"),
        pd.period_range("2024-01", periods=40, freq="M"),
        pd.MultiIndex.from_product([range(20), ["a", "b"]]),
        pd.Index(np.arange(40) * 3),
    ],
)
def test_row_labels_still_guard_the_order(index, tmp_path):
    data = table().set_axis(index)
    model = reopened(ft.SubgroupRegressor().fit(data[["x"]], data["y"]), tmp_path)
    assert model.describe_groups(data[["s"]])["selected"].all()
    with pytest.raises(ValueError, match="index"):
        model.describe_groups(data[["s"]][::-1])


def test_any_damage_is_noticed(tmp_path, rng):
    data = (FIRST / "loco.safetensors").read_bytes()
    spots = [3, data.index(b"seuclidean"), data.index(b"sha256") + 20, len(data) - 1]
    spots += rng.integers(len(data) // 2, len(data), 20).tolist()
    flipped = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in spots]
    foreign = [pickle.dumps(ft.LoCO()), safetensors.numpy.save({"a": np.ones(1)})]
    for damaged in [b"", data[:100], data[:-1], *flipped, *foreign]:
        (tmp_path / "model").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged, or is not a model"):
            ft.load(tmp_path / "model")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    path = rewritten(tmp_path, lambda header: header.update(fusiontorch_format="3"))
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        ft.load(path)


def test_a_file_cannot_name_other_classes(tmp_path):
    def edit(header):
        header["model"] = header["model"].replace("losses.Huber", "collections.Counter")

    with pytest.raises(ValueError, match=r"damaged.*collections.Counter"):
        ft.load(rewritten(tmp_path, edit))


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    class Own(ft.losses.Huber):
        pass

    (path := tmp_path / "model").write_text("old")
    with pytest.raises(TypeError, match="loss cannot be saved"):
        ft.save(ft.load(FIRST / "intercepts.safetensors").set_params(loss=Own()), path)
    with pytest.raises(NotFittedError):
        ft.save(ft.HSA(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
