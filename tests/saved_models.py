"""One small model of each kind that a file can hold, and all that a user can ask of it.

Run this once for each new format, to add its files to the fixtures. Never write an old one again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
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


if __name__ == "__main__":
    (folder := FIXTURES / f"format_{FORMAT}").mkdir()
    table().to_csv(folder / "table.csv")
    expected = {}
    for name, (model, arguments) in cases(table()).items():
        ft.save(model.fit(**arguments), folder / f"{name}.safetensors")
        expected[name] = {key: value.tolist() for key, value in answers(model, arguments).items()}
    (folder / "expected.json").write_text(json.dumps(expected))
