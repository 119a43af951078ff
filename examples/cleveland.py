"""Subgroups in maximum heart rate, as in Zhang, Wang and Zhu (2019, section 5).

The file is processed.cleveland.data of the UCI Heart Disease data (Janosi, Steinbrunn, Pfisterer
and Detrano).
"""

import argparse

import pandas as pd
from sklearn.linear_model import LinearRegression

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
measured = "cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num"
columns = ["age", "sex", *measured.split()]
patients = pd.read_csv(parser.parse_args().file, names=columns, na_values="?").dropna()
patients = patients.astype(dict.fromkeys(["cp", "restecg", "slope", "thal"], "category"))

# The paper's response is the part of the heart rate that six clinical findings explain.
findings = pd.get_dummies(
    patients[["cp", "exang", "oldpeak", "slope", "ca", "thal"]], drop_first=True
)
fitted = LinearRegression().fit(findings, patients["thalach"]).predict(findings)
rate = pd.Series(fitted, patients.index, name="fitted thalach")
covariates = patients[["age", "sex", "trestbps", "chol", "fbs", "restecg"]]

print(ft.SubgroupRegressor().fit(covariates, rate).summary())

print("\nWith the paper's two groups:\n")
two = ft.SubgroupRegressor(loss="l1", penalty="scad", n_groups=2).fit(covariates, rate)
print(two.summary())
print(two.describe_groups(patients.drop(columns=["thalach", "num"])).round(2).to_string())
