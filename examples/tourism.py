"""Seasons in Italian tourism, as in Liu (2021, section 2.6.1).

The file has the monthly data of Cellini and Cuccia (2013), from the R package flexCWM.
"""

import argparse

import pandas as pd

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
months = pd.read_csv(parser.parse_args().file)
millions = months[["overnights", "attendance"]] / 1e6

# Months that are close in both measures should share a regression. The calendar stays hidden.
model = ft.HSA(n_groups=5).fit(millions[["overnights"]], millions["attendance"], structure=millions)
print(model.summary())
print(pd.crosstab(pd.Series(model.labels_, name="group"), months["months"]))
