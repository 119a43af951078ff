"""The mixture's passes over many rows run on the device, and give what the host gives."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from fake_device import DEVICE, FakeDevice

import fusiontorch as ft
from fusiontorch._data.on_device import on_device
from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._data.table import Table
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._support.device_array import DeviceArray

N = 5100


def example(name, rng, **extras):
    family = FAMILIES[name]
    q = 2 if "correlated" in name else 1
    form = Form(family, 2, q, 2, 1, gating=((0,),), spreading=((1,),) * (name == "t"))
    shape = [p.start + 0.1 for p in form.vector.parameters]
    mixture = Mixture.of(form, theta=rng.normal(size=(2, q, 2)) / 2, beta=0.3, shape=shape)
    z, x = np.c_[np.ones(N), rng.normal(size=N)], rng.normal(size=(N, 1))
    trials = np.full(N, 5.0) if name in ("logistic", "beta_binomial") else None
    rows = Rows.of(np.ones((N, q)), x, z, trials=trials, offset=x[:, [0] * q] / 4, **extras)
    rows = rows.but(y=mixture.draw(rows, np.random.RandomState(0)), weight=1 + rng.random(N))
    return mixture, replace(Table.of(Rows.of_points(x), Scaling.of), rows=rows)


@pytest.mark.parametrize("name", [*(name for name in FAMILIES if name != "unit t"), "censored"])
def test_a_pass_matches_the_host(name, rng, monkeypatch):
    limits = {"limits": np.tile([-0.5, 2.0], (N, 1))} if name == "censored" else {}
    mixture, table = example("t" if limits else name, rng, **limits)

    def results(rows):
        here = Expectation(mixture, rows)
        return here.value, here.gradient(), here.information(), here.known_gram

    fetched, fetch = [], DeviceArray.__array__
    monkeypatch.setattr(
        DeviceArray, "__array__", lambda *a, **k: fetched.append(1) or fetch(*a, **k)
    )
    with FakeDevice() as fake:
        remote = results(on_device(table, DEVICE).rows)
    for ours, theirs in zip(remote, results(table.rows), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-6)
    assert fake.operations > 50
    # Torch has neither the t distribution nor the beta function.
    assert not fetched or name in ("censored", "logistic", "beta_binomial")


@pytest.mark.parametrize("kind", ["poisson", "responses", "clusters"])
@pytest.mark.grid
def test_a_fit_of_many_rows_matches_the_host(kind, monkeypatch):
    model, data = {
        "poisson": (ft.HSA("poisson"), ft.datasets.two_planes(N, family="poisson", random_state=0)),
        "responses": (ft.SubgroupRegressor(), ft.datasets.two_responses(N, random_state=0)),
        "clusters": (ft.FusionClustering(), ft.datasets.round_clusters(N, random_state=0)),
    }[kind]
    model.set_params(max_rows=200)
    expected = model.fit(data.X, data.y).labels_, model._fit.theta, model._fit.covariance
    for module in ("refined", "clustering"):  # the paths have their own tests, and take long here
        monkeypatch.setattr(
            f"fusiontorch._fitting.{module}.on_device", lambda table, _: on_device(table, DEVICE)
        )
    with FakeDevice() as fake:
        model.fit(data.X, data.y)
    assert fake.operations > 10
    np.testing.assert_array_equal(model.labels_, expected[0])
    np.testing.assert_allclose(model._fit.theta, expected[1], atol=1e-5)
    if kind != "clusters":
        np.testing.assert_allclose(model._fit.covariance, expected[2], rtol=1e-3, atol=1e-8)


def test_an_unknown_function_runs_on_the_host(rng):
    values = rng.random((2, 2000))
    found = np.cumsum(np.arcsin(DeviceArray(torch.tensor(values))), 1)
    assert isinstance(found, DeviceArray)
    np.testing.assert_array_equal(np.asarray(found), np.arcsin(values).cumsum(1))
