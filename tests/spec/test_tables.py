"""Tables as programs and people save them."""

import datetime

import numpy as np
import openpyxl
import pytest

from simsize.errors import InputError, SimsizeWarning
from simsize.files.tables import read_table

NAMES = ("scenario", "n", "p_value", "reject")
CLEAN = "scenario,n,p_value,reject\nhypothèse,1500,0.025,1\nnull,20,-1.5,0\n"
ROWS = [NAMES, ("hypothèse", 1500, 0.025, True), ("null", 20, -1.5, False)]


def table(folder, text, encoding="utf-8", **settings):
    path = folder / "résultats 1.csv"
    path.write_bytes(text.encode(encoding))
    return read_table(path, NAMES, **settings)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "results.xlsx")
    return folder / "results.xlsx"


def assert_clean(found):
    assert found.texts("scenario") == ["hypothèse", "null"]
    assert [found.numbers(name).tolist() for name in NAMES[1:]] == [[1500, 20], [0.025, -1.5], [1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("null", "scenario,n,p_value,reject\nnull"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Results by scenario and n\nRun 2024-01-02,,,\n\n" + CLEAN,
        CLEAN.replace("\n", ",,\n,,,,,\n\n"),
        CLEAN.replace("scenario,n,p_value", "Scenario,N,P Value"),
        CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
        CLEAN.replace("0.025", "2.5%").replace("-1.5", "−1.5").replace("1500", "1 500").replace("20", "２０"),
        CLEAN.replace("0.025", '"0,025"').replace("-1.5", '"-1,5"'),
        '"scenario" "n" "p.value" "reject"\n"1" "hypothèse" 1500 0.025 TRUE\n"2" "null" 20 -1.5 FALSE\n',
    ],
)
def test_a_table_reads_the_same_however_it_is_laid_out(tmp_path, text):
    assert_clean(table(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_table_reads_the_same_in_any_unicode(tmp_path, encoding):
    assert_clean(table(tmp_path, CLEAN, encoding))


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(SimsizeWarning, match="cp1252"):
        assert_clean(table(tmp_path, CLEAN, "cp1252"))


def test_every_programs_missing_value_is_nan(tmp_path):
    cells = ["", "NA", ".", ".a", "NaN", "#N/A", "<NA>"]
    numbers = table(tmp_path, "n,reject\n" + "".join(f"{cell},1\n" for cell in cells)).numbers("n")
    assert np.isnan(numbers).tolist() == [True] * len(cells)


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("n;reject\n1,500;1\n0,5;1", None, 1.5),
        ("n;p_value\n1,500;0,05", None, 1.5),
        ("n,reject\n1.500,1", None, 1.5),
        ("n;reject\n1.500,25;1", None, 1500.25),
        ("n;reject\n1,500;1", ",", 1.5),
        ("n;reject\n1,500;1", ".", 1500),
        ("n;reject\n1.500;1", ",", 1500),
    ],
)
def test_the_decimal_mark_is_settled_by_the_rest_of_the_table_or_by_the_user(
    tmp_path, text, decimal, expected
):
    assert table(tmp_path, text, decimal=decimal).numbers("n")[0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n;reject\n1,500;1", "line 2, column 'n': '1,500' could be 1.5 or 1500"),
        ("n;p_value\n1.500;0,05", "could be 1.5 or 1500"),
        ('n,p_value\n"1,500",0.05', "could be 1.5 or 1500"),
        ("title\n\nn,reject\n1,1\n\n#DIV/0!,1", "line 6, column 'n': '#DIV/0!' is not a number"),
        ("n,reject\n1_0,1", "'1_0' is not a number"),
        ("n,reject\n10,1\nN,1", "line 3, column 'n': 'N' is a yes or no among other numbers"),
        ("run,n\na,1\nb,2\nTotal,3", "line 4, looks like a total"),
        ("n,p_value\n10,0,05", "line 2, has 3 values, but the header has 2"),
        ("n,reject\n1,1\n2", "line 3, has 1 value"),
        ('n,reject\n"1,1\n2,1', "line 2, cannot be read .* quotes"),
        ("n,n\n1,2", "2 columns named 'n'"),
        ("size,reject\n1,1", "no column 'n'"),
        ("1,2\n3,4", "has no header"),
        ("\n", "is empty"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"résultats 1.csv.*{message}"):
        table(tmp_path, text).numbers("n")


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    path = workbook(tmp_path, notes=[["Pilot"]], data=[["Results"], [], *ROWS[:2], [], ROWS[2]])
    found = read_table(path, NAMES)
    assert_clean(found)
    assert found.lines == [4, 6]


def test_two_sheets_with_the_table_need_a_choice(tmp_path):
    path = workbook(tmp_path, old=ROWS[:2], new=ROWS)
    with pytest.raises(InputError, match="several sheets: old, new"):
        read_table(path, NAMES)
    assert_clean(read_table(path, NAMES, sheet="new"))


@pytest.mark.parametrize("cell", ["=1+1", datetime.date(2024, 5, 1)])
def test_a_date_or_an_uncalculated_formula_is_no_number(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 2, column 'n': .* is not a number"):
        read_table(workbook(tmp_path, data=[["n", "reject"], [cell, 1]]), NAMES).numbers("n")


@pytest.mark.parametrize(
    ("start", "message"), [("PK\3\4", "not a readable .xlsx"), ("ÐÏ\x11à", "old .* Excel")]
)
def test_a_damaged_or_old_workbook_is_refused(tmp_path, start, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, start + "rest", "latin-1")
