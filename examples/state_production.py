"""A panel: do the US states share one production function?

The data are Munnell's (1990), for 48 states from 1970 to 1986. The linearmodels package has them.
"""

import numpy as np
from linearmodels.datasets import munnell

import fusiontorch as ft

states = munnell.load()
inputs = np.log(states[["PC", "EMP"]]).set_axis(["log capital", "log labour"], axis=1)
output = np.log(states["GSP"]).rename("log product")

model = ft.SubgroupRegressor(varying="all", intercept="fixed")
print(model.fit(inputs, output, units=states["STATE"]).summary())
print(model.unit_coef_.describe().round(2))
