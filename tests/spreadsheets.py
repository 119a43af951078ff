"""One small table, and the ways in which people save it."""

import csv
import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd


def sample(n=60, seed=0):
    """Two groups whose outcomes differ by 6, with a slope of 1 on the dose."""
    rng = np.random.default_rng(seed)
    dose = rng.normal(0, 2, n).round(2)
    return pd.DataFrame(
        {
            "id": [f"P{i:03}" for i in range(n)],
            "région": rng.choice(["Genève", "São Paulo", "Zürich"], n),
            "income": rng.uniform(500, 2e6, n).round(2),
            "age": rng.integers(20, 80, n),
            "dose": dose,
            "smoker": rng.choice(["no", "yes"], n),
            "outcome": (dose + 6 * (np.arange(n) % 2) + rng.normal(0, 0.5, n)).round(3),
        }
    )


def rows(frame=None, number=str):
    frame = sample() if frame is None else frame
    spelt = frame.map(lambda v: v if isinstance(v, str) else number(v))
    return [list(frame), *spelt.to_numpy().tolist()]


def text(cells=None, separator=",", **options):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n", **options)
    writer.writerows(rows() if cells is None else cells)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def numbers_as(spell, separator=","):
    return text(rows(number=spell), separator)


def continental(value, thousands):
    return f"{value:,}".translate({ord(","): thousands, ord("."): ","})


HEADER, *BODY = rows()
TYPED = rows(number=lambda value: value)
CLEAN = text()
SUMS = [
    round(sample()[name].sum(), 3) if i in (2, 3, 4, 6) else "" for i, name in enumerate(HEADER)
]

# Each must read as the clean file does.
VARIANTS = {
    "clean": CLEAN,
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-16 with tabs": text(separator="\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "a stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "semicolons": text(separator=";"),
    "tabs": text(separator="\t"),
    "bars": text(separator="|"),
    "spaces": text(separator=" "),
    "aligned": "\n".join("".join(f"""{f'"{c}"':>14}""" for c in row) for row in rows()),
    "runs of tabs": text(separator="\t")
    .replace("\tyes", "\t\tyes")
    .replace("São Paulo", '"São Paulo"'),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "padded": CLEAN.replace(",", " , "),
    "a separator line": "sep=;\n" + text(separator=";"),
    "a last empty column": CLEAN.replace("\n", ",\n"),
    "a first empty column": text([["", *row] for row in rows()]),
    "decimal commas": numbers_as(lambda v: continental(v, ""), ";"),
    "quoted decimal commas": numbers_as(lambda v: continental(v, "")),
    "decimal commas and spaces": numbers_as(lambda v: continental(v, ""), " "),
    "thousands commas": numbers_as("{:,}".format),
    "thousands points": numbers_as(lambda v: continental(v, "."), ";"),
    "thousands spaces": numbers_as(lambda v: continental(v, "\xa0"), ";"),
    "thousands apostrophes": numbers_as(lambda v: f"{v:,}".replace(",", "’"), ";"),
    "exponents": numbers_as("{:.10E}".format),
    "plus signs": numbers_as("{:+}".format),
    "minus signs": numbers_as(lambda v: str(v).replace("-", "−")),
    "brackets": numbers_as(lambda v: f"({-v})" if v < 0 else str(v)),
    "minus behind": numbers_as(lambda v: f"{-v}-" if v < 0 else str(v)),
    "wide digits": numbers_as(lambda v: str(v).replace("3", "３")),
    "currency": numbers_as(lambda v: f"{'-' * (v < 0)}${abs(v):,}"),
    "percentages": numbers_as(lambda v: f"{100 * v:.1f}%"),
    "a title": "Trial results, 2024\n\n" + CLEAN,
    "a padded title": text([["Trial"] + [""] * 6, *rows()]),
    "export details": text([["Exported:", "2024-01-31"], ["Rows:", 60], *rows()]),
    "comments": "# made by the lab, in 2024, for us\n# do not edit\n" + CLEAN,
    "a commented header": "# " + CLEAN,
    "a commented header and spaces": "# " + text(separator=" "),
    "a code fence": f"```csv\n{CLEAN}```\n",
    "group names": text([["Who", "", "Money", "", "Trial", "", "Result"], *rows()]),
    "units": text([HEADER, ["", "", "EUR", "years", "mg", "", "mmHg"], *BODY]),
    "empty rows": text([HEADER, [], *BODY[:9], [""] * 7, ["  "], *BODY[9:], [""] * 7, []]),
    "a repeated header": text([HEADER, *BODY[:9], HEADER, *BODY[9:]]),
    "a total": text([*rows(), ["Total", *SUMS[1:]]]),
    "a total with no label": text([*rows(), SUMS]),
    "a source": CLEAN + "\nSource: the lab\n",
    "letter case": CLEAN.replace("yes", "YES", 3).replace("no", "No", 2).replace("dose", "DOSE "),
    "xlsx": workbook(Data=TYPED),
    "xlsx with a title": workbook(Data=[["Trial"], [], *[[None, *row] for row in TYPED]]),
    "xlsx with a cover": workbook(Cover=[["Trial", 2024]], Data=TYPED),
    "xlsx with numbers as text": workbook(Data=rows(number=lambda v: continental(v, ""))),
    "Parquet": sample().set_axis(np.arange(60)[::-1]).to_parquet(),
}
