import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from skfda_eeg.io import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLEAN = "id,age,site,trials\n007,8.5,Zürich,40\n012,,Málaga,38\n103,-1.25,Zürich,1200\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "id": ["007", "012", "103"],
    "age": [8.5, np.nan, -1.25],
    "site": ["Zürich", "Málaga", "Zürich"],
    "trials": [40, 38, 1200],
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="people.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return read


def assert_clean(table):
    pd.testing.assert_frame_equal(table, pd.DataFrame(EXPECTED))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.replace("8.5", '"8,5"').replace("-1.25", '"-1,25"'),
    "thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "semicolons with points": CLEAN.replace(",", ";"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "BIDS": CLEAN.replace(",,", ",n/a,").replace(",", "\t"),
    "error value": CLEAN.replace(",,", ",#DIV/0!,"),
    "title": "Pilot study\n\n" + CLEAN,
    "padded title": "Pilot study, spring;;;\n;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " ,\xa0 ").replace("\n", " \n"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("8.5", "８．５"),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EUROPEAN.encode("cp1252"), "Windows-1252, in which line 2 is '007;8,5;Zürich;40'"),
        (CLEAN + "Total,7.25,,1278\n", "line 5 sums up"),
        (CLEAN.replace("\n", "\n,years,,count\n", 1), r"line 2 was taken for units \(years, count"),
        (CLEAN.replace("103", "id,age,site,trials\n103"), "header recurs on line 4"),
        ("Exported,2024-03-01\n" + CLEAN, "a note above it"),
        (pd.DataFrame(EXPECTED).to_csv(), "numbers the rows"),
    ],
)
def test_forms_that_are_read_with_a_word(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_clean(read(content))


def test_compressed(read):
    assert_clean(read(gzip.compress(CLEAN.encode()), "people.csv.gz"))


def test_options_settle_what_is_ambiguous(read):
    assert read("id,site\na,Київ\n".encode("cp1251"), encoding="cp1251")["site"][0] == "Київ"
    assert read("id;x\na;1.234\n", decimal=".")["x"][0] == 1.234
    assert read("id;x\na;1.234\n", decimal=",")["x"][0] == 1234
    assert list(read("id,1,2\na,3,4\n", skiprows=0)) == ["id", "1", "2"]
    assert_clean(read(CLEAN.replace(",", ":"), sep=":"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;x\na;1.234\n", r"'1.234' \(column 'x', line 2\).*decimals or thousands"),
        ("id\tx\na\t1,234\n", "decimals or thousands"),
        ("id;x\na;1.5\nb;2,5\n", "different decimal marks"),
        ("id,age\na,8,5\nb,7\nc,9\nd,6\n", r"'5' \(column '', line 2\) stands under no name"),
        ("id,age,age\na,1,2\n", "several columns named 'age'"),
        ("s1,8,40\ns2,9,38\n", "no header"),
        ('id,site\na,"Basel\nb,Bern\n', "unclosed quotation mark"),
        (CLEAN.encode().replace(b"40", b"4\xb0"), "UTF-8 but for 1 character.*line 2"),
        ("id,age\n", "no rows below its header"),
        (" \n\n", "is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"old \(.xls\)"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        (bytes(range(32)) * 9, "not a text table"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"people.csv.*{message}"):
        read(content)


def test_doubtful_cells_are_named_and_kept(read):
    with pytest.warns(UserWarning, match=r"'about 8' \(column 'age', line 3\) is not a number"):
        assert read("id,age\na,7\nb,about 8\nc,9\n")["age"].tolist() == ["7", "about 8", "9"]
    with pytest.warns(UserWarning, match="'asd'.*differs from 'ASD'"):
        assert read("id,group\na,ASD\nb,asd\n")["group"].tolist() == ["ASD", "asd"]


def test_labels_that_resemble_other_things(read):
    table = read("id,drug,ok\n12345678901234567890,None,TRUE\n2,-,false\n")
    assert table.to_dict("list") == {
        "id": ["12345678901234567890", "2"],
        "drug": ["None", "-"],
        "ok": [True, False],
    }


def test_row_names_above_a_column_of_words(read):
    assert read(",group\na,ASD\nb,TD\n").to_dict("list") == {
        "index": ["a", "b"],
        "group": ["ASD", "TD"],
    }


def test_numbers_survive_exactly(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"n": range(200), "x": rng.normal(size=200) * 10.0 ** rng.integers(-20, 20, 200)}
    )
    for sep, decimal in [",.", ";,"]:
        text = table.to_csv(index=False, sep=sep, decimal=decimal)
        pd.testing.assert_frame_equal(read(text), table, check_exact=True)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("People")
    for row in [["Pilot study"], [], list(EXPECTED)]:
        page.append(row)
    for row in [[7, 8.5, "Zürich ", 40], [12, None, "Málaga", 38.0], [103, -1.25, "Zürich", 1200]]:
        page.append(row)
        page.cell(page.max_row, 1).number_format = "000"
    page.merge_cells("A1:D1")
    book.save(path := tmp_path / "people.xlsx")
    assert_clean(read_table(path))

    other = book.create_sheet("Groups")
    for row in [["id", "group"], ["a", "ASD"], ["b", None]]:
        other.append(row)
    other.merge_cells("B2:B3")
    book.save(path)
    with pytest.warns(UserWarning, match="'People', 'Groups'"):
        assert_clean(read_table(path))
    assert read_table(path, sheet="Groups")["group"].tolist() == ["ASD", "ASD"]
    with pytest.raises(ValueError, match="no sheet 'Visits'"):
        read_table(path, sheet="Visits")


def test_formula_without_a_stored_value(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "months", "age"], ["a", 96, "=B2/12"]]:
        book.active.append(row)
    book.save(tmp_path / "people.xlsx")
    with pytest.warns(UserWarning, match="formulas in C2 have no stored value"):
        read_table(tmp_path / "people.xlsx")


def test_thousands_typed_as_text_in_a_workbook_with_decimal_commas(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "age", "score"], ["a", "7,5", "1.200"], ["b", "8,5", "980"]]:
        book.active.append(row)
    book.save(tmp_path / "people.xlsx")
    with pytest.raises(ValueError, match="'1.200'.*decimals or thousands"):
        read_table(tmp_path / "people.xlsx")
    assert read_table(tmp_path / "people.xlsx", decimal=",")["score"].tolist() == [1200, 980]
