"""Subgroups in the change of CD4 count over 96 weeks, as in Chen (2022, section 8.1).

The file is the ACTG 175 trial (Hammer et al., 1996), from the R package speff2trial.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
trial = pd.read_csv(parser.parse_args().file, sep=r"\s+")
trial = trial[trial["arms"] <= 1].dropna(subset="cd496")  # zidovudine, alone or with didanosine
trial["change"] = trial["cd496"] - trial["cd40"]
measures = ["change", "age", "wtkg", "karnof", "cd40"]
trial[measures] = (trial[measures] - trial[measures].mean()) / trial[measures].std()
covariates, change = trial[[*measures[1:], "gender", "drugs", "str2", "symptom"]], trial["change"]

models = {
    "default": ft.OutlierShiftRegressor(),
    "mean shift, two groups": ft.OutlierShiftRegressor(n_groups=2, refine=False),
}
for name, model in models.items():
    model.fit(covariates, change)
    fit = r2_score(change, model.group_coef_[model.labels_, 0] + covariates @ model.coef_)
    print(f"{name}: sizes {np.bincount(model.labels_)}, R² {fit:.2f}")
    print(f"{model.summary()}\n")

# Slices of one bell also have a high R², so here is the same procedure on pure noise.
noise = np.random.default_rng(0).normal(size=len(trial))
sliced = ft.OutlierShiftRegressor(n_groups=2, refine=False).fit(None, noise)
print(f"On normal noise: R² {r2_score(noise, sliced.group_coef_[sliced.labels_, 0]):.2f}")
