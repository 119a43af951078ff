"""Two crossing regression lines in the perception of tones.

The file is the tone data of Cohen (1980), from the R package mixtools.
"""

import argparse

import pandas as pd

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
tones = pd.read_csv(parser.parse_args().file)
ratio, tuned = tones[["stretchratio"]], tones["tuned"]

model = ft.SubgroupRegressor(varying="stretchratio").fit(ratio, tuned)
print(model.summary())
print(f"\n{model.stability(ratio, tuned, n_resamples=5)}")
