"""One small model of each kind that a file can hold, and all that a user can ask of it.

    python tests/saved_models.py files           # once for each new format
    python tests/saved_models.py pickles NAME    # once for each release, with its package

Each adds a folder to the fixtures. Never write an old one again.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_moons
from sklearn.ensemble import RandomForestClassifier

import fusiontorch as ft
from fusiontorch._storage.file import FORMAT

FIXTURES = Path(__file__).parent / "fixtures"


def table(n=40):
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    x = rng.normal(size=n)
    columns = {
        "x": x,
        "kind": rng.choice(["a", "b"], n),
        "s": group + rng.normal(0, 0.1, n),
        "y": x + 6 * group + rng.normal(0, 0.3, n),
        "count": rng.poisson(np.exp(1 + 2 * group)),
    }
    return pd.DataFrame(columns).round(2).rename(index="row {}".format)


def cases(data):
    """Each model, with the arguments of its `fit`."""
    X, points = data[["x", "kind"]], {"X": data[["s", "y"]]}
    plain, pool = {"X": X, "y": data["y"]}, {"candidates": data[["x", "s"]]}
    tuned = {"loss": ft.losses.Huber(2.0), "penalty": ft.penalties.SCAD(1.0, 4.0, "component")}
    graph = ft.graphs.knn(points["X"], 5, connected=True)
    return {
        "intercepts": (ft.SubgroupRegressor(**tuned), plain),
        "responses": (ft.SubgroupRegressor(varying=["x"]), {"X": X, "y": data[["y", "s"]]}),
        "shifts": (ft.OutlierShiftRegressor(), plain),
        "clusters": (ft.FusionClustering(), points),
        "graph": (ft.FusionClustering(graph=graph, n_clusters=2), points),
        "poisson": (ft.HSA("poisson"), {"X": X, "y": data["count"], "structure": data["s"]}),
        "regimes": (ft.StructuralHSA(n_survivors=1), plain | pool),
        "forest": (
            ft.StructuralHSA(n_survivors=1, classifier=RandomForestClassifier(5)),
            plain | pool,
        ),
        "loco": (ft.LoCO((3, 5), metric="seuclidean"), points),
    }


def later_cases(data):
    """Those that format 2 added."""
    X, hours = data[["x"]], (2 + data["s"].abs()).rename("hours")
    counts = {"X": X, "y": data["count"].where(data["y"] > 3, 0), "exposure": hours}
    return {
        "rates": (ft.HSA("negative_binomial"), counts),
        "trials": (ft.HSA("binomial"), {"X": X, "y": data["count"], "trials": 40}),
        "limits": (
            ft.SubgroupRegressor(limits=(None, 6.5), varying="all", intercept="common"),
            {"X": X, "y": data["y"].clip(upper=6.5), "offset": data["s"]},
        ),
    }


def varied_cases(n=160):
    """Fits that between them use every feature of the first release's mixtures."""
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    x, noise = rng.normal(size=(n, 2)) + np.outer(group, [1.5, 0]), rng.normal(size=(n, 2))
    level, sign = 8 * group + x[:, 1], 2 * group - 1
    ring = ft.datasets.two_regimes(n, family="gamma", boundary="circle", random_state=0)
    coins = ft.datasets.two_regimes(n, family="logistic", random_state=0)
    crossed = np.c_[noise[:, 0], sign * noise[:, 0] + noise[:, 1] / 5] + 8 * group[:, None]
    published = {"criterion": "mbic", "refine": False}
    regressions = {
        "skewed": ({}, np.exp(noise[:, 0]) * (1 + 2 * group) + 3 * level),
        "fanning": ({}, level + np.exp(x[:, 1] / 1.5) * noise[:, 0] / 2),
        "gated slopes": ({"varying": [1]}, sign * level + noise[:, 0] * (0.2 + group)),
        "correlated": ({}, level[:, None] + noise @ [[1, 1], [0, 0.3]]),
        "quantile": ({"loss": ft.losses.Quantile(0.8)}, level + noise[:, 0]),
        "published": (published, level + noise[:, 0] / 2),
        "selected": ({"select_features": True}, level + noise[:, 0]),
    }
    return {
        **{k: (ft.SubgroupRegressor(**o), {"X": x, "y": y}) for k, (o, y) in regressions.items()},
        "own covariances": (ft.FusionClustering(), {"X": crossed}),
        "moons": (ft.FusionClustering(), {"X": make_moons(n, noise=0.05, random_state=0)[0]}),
        "ring": (ft.HSA("gamma"), dict(zip(("X", "y", "structure"), ring, strict=False))),
        "coins": (ft.HSA("logistic"), dict(zip(("X", "y", "structure"), coins, strict=False))),
        "planes": (ft.HSA(), {"X": x, "y": sign * level + noise[:, 0]}),
    }


def answers(model, arguments):
    """Its numeric attributes and predictions, by name."""
    found = {
        name: value
        for name, value in vars(model).items()
        if name.endswith("_") and isinstance(value, np.ndarray) and value.dtype.kind in "bif"
    }
    unlabelled = {name: value for name, value in arguments.items() if name != "y"}
    for method in ("predict", "predict_proba", "predict_group_proba", "score_samples"):
        if hasattr(model, method):
            found[method] = getattr(model, method)(**unlabelled)
    if hasattr(model, "summary"):
        found["memberships"] = model.predict_group_proba(**arguments)
        found["summary"] = model.summary().coefficients.to_numpy()
    if hasattr(model, "path_"):
        middle = model.path_[len(model.path_) // 2]
        found |= {"lams": model.path_.lams, "theta": middle.theta, "partition": middle.labels}
    else:
        found["p_values"] = model.p_values(arguments["X"] + 0.1)
    return {name: np.asarray(value) for name, value in found.items()}


def write_files():
    (folder := FIXTURES / f"format_{FORMAT}").mkdir()
    table().to_csv(folder / "table.csv")
    expected = {}
    for name, (model, arguments) in (cases(table()) | later_cases(table())).items():
        ft.save(model.fit(**arguments), folder / f"{name}.safetensors")
        expected[name] = {key: value.tolist() for key, value in answers(model, arguments).items()}
    (folder / "expected.json").write_text(json.dumps(expected))


def write_pickles(release):
    (folder := FIXTURES / f"pickles_{release}").mkdir()
    for name, (model, arguments) in (cases(table()) | varied_cases()).items():
        model.fit(**arguments)
        summary = str(model.summary()) if hasattr(model, "summary") else None
        saved = model, arguments, answers(model, arguments), summary
        file = folder / f"{name.replace(' ', '_')}.pickle.gz"
        file.write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))
    problem = ft.Problem([0.0, 0.1, 5.0], loss=ft.losses.Huber(), graph=ft.graphs.Complete(3))
    solver = ft.Solver(ft.splitting.LLA())
    (folder / "solve.pickle").write_bytes(
        pickle.dumps((problem, solver, solver.path(problem, [1.0])))
    )


if __name__ == "__main__":
    write_files() if sys.argv[1] == "files" else write_pickles(sys.argv[2])
