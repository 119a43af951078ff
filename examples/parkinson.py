"""Subgroups in two measures of speech, as in Chen (2022, chapter 4 and section 8.2).

The file is the speech data of Hlavnička et al. (2017).
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
people = pd.read_csv(parser.parse_args().file)

# The names repeat, and pandas marks the second block, the monologue, with ".1".
speech = people[["Duration_of_pause_intervals.1", "Rate_of_speech_timing.1"]]
speech = ((speech - speech.mean()) / speech.std()).set_axis(["pauses", "rate"], axis=1)
covariates = people[["Age", "Gender"]].assign(
    antidepressant=people["Antidepressant_therapy"] != "No"
)

models = {
    "default": ft.SubgroupRegressor(),
    "two groups": ft.SubgroupRegressor(n_groups=2),
    "published": ft.SubgroupRegressor(
        loss="squared", criterion="mbic", refine=False, mbic_constant=3.5
    ),
    "mean shift": ft.OutlierShiftRegressor(n_groups=2, refine=False),
}
for name, model in models.items():
    model.fit(covariates, speech)
    slopes = pd.get_dummies(covariates, drop_first=True)[["Age", "Gender_M", "antidepressant"]]
    adjusted = speech - slopes.to_numpy(float) @ model.coef_.T
    fit = r2_score(speech, speech - adjusted + model.group_coef_[model.labels_, :, 0])
    several = model.n_groups_ > 1
    index = f"{ft.metrics.davies_bouldin_index(adjusted, model.labels_):.2f}" if several else "none"
    print(f"{name}: sizes {np.bincount(model.labels_)}, R² {fit:.2f}, Davies-Bouldin {index}")

print(f"\n{models['default'].summary()}\n")
cohort = people["Participant_code"].str.rstrip("0123456789").rename("cohort")
print(pd.crosstab(cohort, pd.Series(models["two groups"].labels_, name="group")))
