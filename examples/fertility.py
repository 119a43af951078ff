"""Trajectories: how the countries' fertility fell from 1960 to 2010.

The data are the World Bank's births for each woman. The statsmodels package has them.
"""

import numpy as np
from statsmodels.datasets import fertility

import fusiontorch as ft

wide = fertility.load_pandas().data
years = [str(year) for year in range(1960, 2011, 10)]
rates = wide.melt("Country Name", years, "year", "births").dropna()
decades = (rates["year"].astype(int) - 1985) / 10
time = decades.to_frame("decades").assign(squared=np.square(decades))

model = ft.SubgroupRegressor(varying="all").fit(time, rates["births"], units=rates["Country Name"])
print(model.summary())
for group, countries in model.unit_labels_.groupby(model.unit_labels_):
    print(f"group {group}: {', '.join(countries.index[:6])}, …")

ax = ft.plots.trajectories(model, time, rates["births"], units=rates["Country Name"])
ax.figure.savefig("fertility.png")
