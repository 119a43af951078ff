"""Reading tables as people save them, and writing them safely."""

import csv
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spreadsheets import BODY, CLEAN, HEADER, TYPED, VARIANTS, rows, sample, text, workbook

from fusiontorch._tables import Reading, as_csv, limits, read_table, with_results


@pytest.fixture
def read(tmp_path):
    def read(contents, **said):
        path = tmp_path / "table.dat"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_table(path, Reading(**said), [])

    return read


def assert_is_the_sample(table):
    assert len(table.names) == len(HEADER)
    for name, expected in sample().items():
        found = table.values(table.one("--test", name))
        if expected.dtype.kind in "if":
            np.testing.assert_allclose(found, expected, rtol=1e-14)
        else:
            assert found.tolist() == expected.tolist()


def with_cell(value, column="dose", row=4):
    cells = rows()
    cells[row][HEADER.index(column)] = value
    return text(cells)


@pytest.mark.parametrize("kind", VARIANTS)
def test_a_variant_reads_as_the_clean_file(read, kind):
    assert_is_the_sample(read(VARIANTS[kind]))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["Москва", "Самара", "Новосибирск"]),
        ("cp1250", ["Łódź", "Gdańsk", "Białystok"]),
        ("cp932", ["東京都", "大阪府", "さいたま市"]),
    ],
)
def test_code_pages_are_told_apart_and_noted(read, encoding, words):
    frame = sample().drop(columns="région").assign(city=words * 20)
    table = read(text(rows(frame)).encode(encoding))
    assert table.values("city").tolist() == words * 20
    assert "--encoding" in table.notes[0]


@pytest.mark.parametrize("marker", ["", "NA", "?", "n/a", "NaN", "#DIV/0!", "-", "null"])
def test_missing_markers(read, marker):
    assert np.flatnonzero(read(with_cell(marker)).values("dose").isna()).tolist() == [3]


def test_a_missing_code_matches_in_any_spelling(read):
    assert read(with_cell("-999.0"), missing=("-999",)).values("dose").isna().sum() == 1


def test_none_is_a_category(read):
    assert "None" in read(with_cell("None", "smoker")).values("smoker").tolist()


def test_a_marker_can_be_kept_as_a_category(read):
    assert "NA" in read(with_cell("NA", "région"), not_missing=("NA",)).values("région").tolist()


def test_cells_merged_downwards(read):
    frame = sample().sort_values("région")
    frame.set_index(["région", "id"]).to_excel(stream := io.BytesIO(), engine="openpyxl")
    assert read(stream.getvalue()).values("région").tolist() == frame["région"].tolist()


def test_no_header_loses_no_row(read):
    table = read(text([["P", "", "", "", "?", "no", ""], *BODY]))
    assert (table.names[4], len(table.text)) == ("column_5", 61)
    assert table.find("--test", ["5,column_1"]) == ["column_5", "column_1"]
    assert_is_the_sample(read(text(BODY), names=tuple(HEADER)))


@pytest.mark.parametrize("names", [["0", "1", "2"], ["2019", "2020", "2021"], ["y", "10", "50"]])
def test_numbers_as_names(read, names):
    table = read(text([names, *rows(sample()[["income", "dose", "outcome"]])[1:]]))
    assert (table.names, len(table.text)) == (names, 60)


def test_repeated_and_awkward_names(read):
    table = read('x,x,x.1,,"a, b"\n' + "1,2,3,4,5\n" * 3)
    assert table.names == ["x", "x.2", "x.1", "column_4", "a, b"]
    assert table.find("--test", ["x.2,A, b,x"]) == ["x.2", "a, b", "x"]


def test_row_names_from_r(read):
    table = read('"x" "y"\n"1" 5 0.5\n"2" 6 0.7\n"3" 7 0.9\n')
    assert table.values("x").tolist() == [5, 6, 7]


def test_one_column_keeps_its_gaps_and_decimal_commas(read):
    np.testing.assert_equal(
        read("x\n1,5\n\n2,25\n3\n").values("x").tolist(), [1.5, np.nan, 2.25, 3]
    )


def test_a_dirty_first_row_is_no_header(read):
    table = read(with_cell("about 5", row=1))
    assert (table.names, len(table.text)) == (HEADER, 60)


def test_a_last_row_with_gaps_is_no_footer(read):
    assert len(read(text([*rows(), ["P060"] + [""] * 6])).text) == 61


@pytest.mark.parametrize(
    ("contents", "flag", "said", "expected"),
    [
        ("x;y\n1.234;1\n2.500;2\n3;3\n", "--decimal", {"decimal": ","}, [1234, 2500, 3]),
        ("x\ty\n1,234\t1\n2,500\t2\n3\t3\n", "--decimal", {"decimal": ","}, [1.234, 2.5, 3]),
        ("a,b\nx,y\n1,2\n3,5\n6,9\n", "--header-row 2", {"header_row": 2}, [1, 3, 6]),
        ("x,y\n1,1\nlost,2\n3,3\n", "Line 3.*--missing", {"missing": ("lost",)}, [1, np.nan, 3]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, contents, flag, said, expected):
    with pytest.raises(ValueError, match=flag):
        read(contents).values("x")
    np.testing.assert_equal(read(contents, **said).values("x").tolist(), expected)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (with_cell("inf"), "Line 5 has 'inf'"),
        (with_cell("1e999"), "Line 5.*not finite"),
        (with_cell("1,5"), "Line 5.*decimal mark"),
        (with_cell("5%"), "lacks the %"),
        (CLEAN.replace("P003,", "P003,extra,"), "Line 5 has 8 field"),
        (CLEAN.replace("P003,", ""), "Line 5 has 6 field"),
        (text(separator=" ").replace("dose", "dose mg"), "Line 2 has 7 field"),
        (CLEAN.replace("P003", '"P003'), "Line 5 opens a quote"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged"),
        (VARIANTS["xlsx"][:-200], "damaged"),
        (VARIANTS["Parquet"][:-200], "damaged"),
        (bytes(range(256)) * 9, "not a table"),
    ],
    ids=lambda value: value if len(value) < 25 and isinstance(value, str) else "",
)
def test_bad_files_are_refused(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents).values("dose")


def test_sheets(read):
    book = workbook(First=[["a"], *[[k] for k in range(20)]], Second=TYPED)
    assert "'Second'" in read(book).notes[0]
    assert_is_the_sample(read(book, sheet="second"))
    with pytest.raises(ValueError, match=r"--sheet.*Second"):
        read(book, sheet="Third")


@pytest.mark.parametrize("kind", ["clean", "xlsx", "Parquet"])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(read, monkeypatch, kind, limit):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(ValueError, match="the limit is 5"):
        read(VARIANTS[kind])


def test_a_far_cell_in_a_workbook_is_refused_before_it_is_laid_out(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["NAA1000000"] = "x", 1
    book.save(stream := io.BytesIO())
    with pytest.raises(ValueError, match="1,000,000 rows of 9,491 cells"):
        read(stream.getvalue())


@given(st.lists(st.floats(-1e15, 1e15), min_size=3, max_size=9), st.sampled_from(",;\t "))
def test_floats_come_back_exactly(tmp_path_factory, values, separator):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_text(text([["x", "y"], *([v, 0.5] for v in values)], separator))
    assert read_table(path, Reading(), []).values("x").tolist() == values


def test_no_text_becomes_a_formula():
    risky = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "＝1"]
    frame = pd.DataFrame({"=name": [*risky, "-2.5", "a=b"], "number": -np.arange(8.0) - 1})
    header, *cells = csv.reader(io.StringIO(as_csv(frame).decode("utf-8-sig")))
    assert header == ["'=name", "number"]
    assert [row[0] for row in cells] == [*("'" + cell for cell in risky), "-2.5", "a=b"]
    assert cells[0][1] == "-1.0"


def test_results_join_their_rows(read):
    table = read("zip;group;x\n007;a;1,5\n010;b;?\n020;c;2.000,5\n")
    results = pd.DataFrame({"group": [1, 0]}, [2, 4])
    expected = "zip,group.1,x,group\n007,a,1.5,1\n010,b,,\n020,c,2000.5,0\n"
    assert as_csv(with_results(table, results)).decode() == expected
