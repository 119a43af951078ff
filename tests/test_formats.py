"""Tables in other packages' formats, compressed, piped, and in old code pages."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fusiontorch._tables import Reading, limits, read_table

FRAME = pd.DataFrame({"dose": [1.234, 2.5, np.nan, 4.0], "arm": [1.0, 2, 1, 2], "who": [*"aébc"]})
CSV = FRAME.to_csv(index=False).encode()


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "table").write_bytes(data)
        return read_table(tmp_path / "table", Reading(**options), [])

    return read


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        *(pack(CSV) for pack in (gzip.compress, bz2.compress, lzma.compress)),
        zipped(**{"data/a.csv": CSV, "__MACOSX/data/._a.csv": b"\0"}),
        gzip.compress(FRAME.to_parquet()),
        FRAME.to_json(orient="records").encode(),
        FRAME.to_json(orient="records", indent=2, force_ascii=False).encode("utf-16"),
        FRAME.to_json(orient="records", lines=True).encode(),
        json.dumps({"n": 4, "data": FRAME.to_dict("records")}).encode(),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "parquet.gz", "json", "indented", "lines", "wrapped"],
)
def test_the_same_table_comes_out(data, read):
    table = read(data)
    assert table.names == list(FRAME)
    np.testing.assert_array_equal(table.numbers("dose"), FRAME["dose"])
    assert table.values("who").tolist() == [*"aébc"]


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_labels_and_missing_codes_of_other_packages(kind, read, tmp_path):
    frame, file = FRAME.assign(age=[31.0, 99, 40, 50]), tmp_path / "source"
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {31: "youngest"}}
    options = {
        "dta": {"variable_value_labels": labels, "missing_user_values": {"age": ["a"]}},
        "sav": {"variable_value_labels": labels, "missing_ranges": {"age": [99]}},
    }.get(kind, {})
    frame["age"] = [31, {"dta": "a", "sav": 99}.get(kind, np.nan), 40, 50]
    getattr(pyreadstat, f"write_{kind}")(frame.drop(columns="who"), str(file), **options)
    table = read(file.read_bytes())
    np.testing.assert_array_equal(table.numbers("dose"), FRAME["dose"])
    np.testing.assert_array_equal(table.numbers("age"), [31, np.nan, 40, 50])
    assert table.values("arm").tolist() == (["placebo", "drug"] if options else [1, 2]) * 2
    assert any("Only some values of 'age'" in note for note in table.notes) == bool(options)
    with pytest.raises(ValueError, match=r"cannot be read|no rows"):
        read(file.read_bytes()[:150])


def test_json_keys_may_nest_or_be_absent(read):
    table = read(b'{"a": 1, "b": {"c": "1,5"}}\n{"b": {"c": "2,5"}, "ok": true}\n')
    assert table.names == ["a", "b.c", "ok"]
    np.testing.assert_array_equal(
        [table.numbers("a"), table.numbers("b.c")], [[1, np.nan], [1.5, 2.5]]
    )


def test_a_zip_of_several_files_needs_a_choice(read):
    data = zipped(**{"a.csv": CSV, "b.csv": b"x\n1\n"})
    with pytest.raises(ValueError, match=r"'a\.csv' and 'b\.csv'.*--sheet"):
        read(data)
    assert read(data, sheet="b.csv").names == ["x"]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_the_limit_is_on_the_unpacked_size(pack, read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match="the unpacked file has 5,001 bytes"):
        read(pack(CSV * 1000))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"%PDF-1.4\n1 0 obj\n", "a PDF document"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "Portable Network Graphics"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "an R data file"),
        (pickle.dumps([1.0] * 9), "a Python pickle"),
        (b"<!DOCTYPE html>\n<html>", "HTML"),
        (b'[{"a": 1},\n{"a": }]', "Line 2 is not valid JSON"),
        (b'{"a": {"0": 1}, "b": {"0": 2}}', "one object"),
        (b"[[1, 2], [3, 4]]", "Item 1 of the JSON is no record"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named(data, words, read):
    with pytest.raises(ValueError, match=words):
        read(data)


@pytest.mark.parametrize(
    ("page", "amount", "words"),
    [
        ("cp1252", "£{}", ["a", "b"]),
        ("cp1252", "{} €", ["a", "b"]),
        ("cp1252", "€{}", ["Zürich", "Besançon"]),
        ("cp1252", "£{}", ["São Paulo", "Málaga"]),
        ("cp1252", "1\xa0{}", ["a", "b"]),
        ("cp1251", "{} €", ["Москва и область", "Нижний Новгород"]),
        ("cp1250", "{} €", ["Łódź i okolice", "Białystok"]),
    ],
)
def test_a_guessed_code_page_costs_no_column(page, amount, words, read):
    lines = [f"{amount.format(500 + k)};{words[k % 2]}" for k in range(40)]
    table = read("\n".join(["spend;town", *lines]).encode(page))
    assert table.numbers("spend").tolist() == [500 + k + 1000 * ("1" in amount) for k in range(40)]
    assert set(table.values("town")) == set(words)
