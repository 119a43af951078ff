"""Two Poisson regressions hidden in one sample, fitted on the CPU or on a GPU."""

import argparse

import fusiontorch as ft

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help='"cpu", "cuda" or "cuda:N"')

data = ft.datasets.two_planes(family="poisson", random_state=0)
model = ft.HSA("poisson", device=parser.parse_args().device).fit(data.X, data.y)
print(model.summary())
print(f"\nRand index against the truth: {ft.metrics.rand_index(data.labels, model.labels_):.2f}")
ft.plots.groups(model, data.X, data.y).figure.savefig("counts_on_a_device.png")
