"""A two-regime autoregression of US unemployment, as in Liu (2021, section 3.5.2).

The quarterly rates for 1959 to 2009 come with statsmodels.
"""

import numpy as np
from statsmodels.datasets import macrodata

import fusiontorch as ft

change = macrodata.load_pandas().data["unemp"].diff().dropna().rename("y")
pool = ft.candidate_pool(change, lags=8, products=False)
past, now = pool[["y[-1]", "y[-2]"]], change.loc[pool.index]

model = ft.StructuralHSA(max_size=2).fit(past, now, pool)
print(model.summary())
slopes, level = model.boundary_.coef_[0], model.boundary_.intercept_[0]
terms = " ".join(f"{w:+.2f}·{name}" for w, name in zip(slopes, model.selected_names_, strict=True))
print(f"\nGroup 1 holds where {terms} {level:+.2f} > 0.")

design = np.column_stack([np.ones(len(now)), past])
one, two = np.linalg.lstsq(design, now)[1][0], np.square(now - model.predict(past, pool)).sum()
print(f"Squared error over {len(now)} quarters: {one:.2f} with one regime, {two:.2f} with two.")
