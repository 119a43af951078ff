"""Logistic subgroups among all 4,521 clients of a bank, as in Liu (2021, section 2.6.2).

The file is bank.csv of the UCI Bank Marketing data (Moro, Cortez and Rita).
"""

import argparse
import warnings

import pandas as pd

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
clients = pd.read_csv(parser.parse_args().file, sep=";")
levels = {"unknown": 0, "primary": 1, "secondary": 2, "tertiary": 3}
covariates = clients[["age", "housing"]].assign(education=clients["education"].map(levels))
subscribed = clients["y"] == "yes"

print(f"By default: {ft.HSA('logistic').fit(covariates, subscribed).n_groups_} group(s).\n")

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    published = ft.HSA("logistic", n_groups=2, penalty="l1", refine=False).fit(
        covariates, subscribed
    )
print(f"The published procedure, by the {published.route_} route:")
print(pd.crosstab(pd.Series(published.labels_, name="group"), [clients["housing"], clients["y"]]))
print(*(f"Warning: {warning.message}" for warning in caught), sep="\n")

print("\nWith the outcome of the previous campaign as the structure:\n")
print(ft.HSA("logistic").fit(covariates, subscribed, structure=clients["poutcome"]).summary())
