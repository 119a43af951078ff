"""Find the subgroups in a data frame, read the summary and place new rows."""

import numpy as np
import pandas as pd

import fusiontorch as ft

# A simulated trial: a third of the patients, mostly the older ones, respond by 12 points more.
rng = np.random.default_rng(0)
trial = pd.DataFrame({"age": rng.normal(55, 10, 300), "dose_mg": rng.uniform(10, 50, 300)})
responder = trial["age"] + rng.logistic(0, 8, 300) > 62
trial["benefit"] = 0.2 * trial["dose_mg"] + 12 * responder + 2 * rng.standard_t(4, 300)

model = ft.SubgroupRegressor().fit(trial[["age", "dose_mg"]], trial["benefit"])
print(model.summary())
print(f"\nAgreement with the hidden truth: {np.mean(model.labels_ == responder):.0%}")

new = pd.DataFrame({"age": [40, 75], "dose_mg": [30, 30]})
print(new.assign(responds=model.predict_group_proba(new)[:, 1], benefit=model.predict(new)))

ax = ft.plots.groups(model, trial[["age", "dose_mg"]], trial["benefit"])
ax.figure.savefig("subgroups_from_a_table.png")
