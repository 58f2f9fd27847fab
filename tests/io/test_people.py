import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skfda_eeg._data import Rows
from skfda_eeg.io import from_frame, from_mne, read_recordings
from tests.io.recordings import make_raw, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SITES = pd.DataFrame({"id": list("abc"), "site": pd.Categorical([1, 3, 2], [3, 2, 1])})
POLARS = pl.DataFrame(
    {"id": list("abc"), "site": pl.Series(list("132"), dtype=pl.Enum(list("321")))}
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    for name in ["a_open", "a_shut", "b_open", "b_shut", "c_open", "c_shut"]:
        write(folder / f"{name}.fif")
    return folder


def long(table):
    if isinstance(table, pl.DataFrame):
        return table.with_columns(freq=1.5, power=1.0)
    return table.assign(freq=1.5, power=1.0)


@pytest.mark.parametrize("table", [SITES, POLARS], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    "read",
    [
        lambda folder, table: read_recordings(folder / "{id}_open.fif", table, lazy=True),
        lambda folder, table: read_recordings(folder / "{id}_{eyes}.fif", table, repeat="eyes"),
        lambda folder, table: from_mne({name: make_raw() for name in "abc"}, table),
        lambda folder, table: from_mne([make_raw()] * 3, table),
        lambda folder, table: from_frame(long(table), "power", ["id", "freq"]),
    ],
)
def test_categories_keep_their_order_and_people_are_named(folder, read, table):
    X = read(folder, table)
    site = Rows.of(X).column("site")
    assert list(map(int, site)) == [1, 3, 2] and list(map(int, site.cat.categories)) == [3, 2, 1]
    assert X["subject"].values.tolist() == list("abc")


@pytest.mark.parametrize(
    ("pattern", "people"),
    [
        ("{participant}_{eyes}.fif", list("aabbcc")),
        ("{who}_{what}.fif", list("aabbcc")),
        ("a_{condition}.fif", ["a", "a"]),
        ("*_open.fif", ["a_open", "b_open", "c_open"]),
    ],
)
def test_the_field_that_identifies_people(folder, pattern, people):
    X = read_recordings(folder / pattern)
    assert X["subject"].values.tolist() == people


def test_a_wildcard_stands_for_the_person(folder):
    with pytest.warns(UserWarning, match="agree but for {condition}"):
        X = read_recordings(folder / "*_{condition}.fif")
    assert X["subject"].values.tolist() == list("aabbcc")


def test_groups_that_number_their_own_people(tmp_path):
    for group in ("con", "pat"):
        write(tmp_path / group / "01.fif")
    assert Rows.of(read_recordings(tmp_path / "{group}/*.fif")).people.count == 2
    with pytest.warns(UserWarning, match="01 have files under more than one group"):
        X = read_recordings(tmp_path / "{group}/{subject}.fif")
    assert Rows.of(X.assign_coords(subject=X["group"] + X["subject"])).people.count == 2
    table = pd.DataFrame({"age": [8, 9], "folder": ["pat", "con"]})
    X = read_recordings(sorted(tmp_path.glob("*/01.fif")), table)
    assert X["age"].values.tolist() == [9, 8] and X["subject"].values.tolist() == ["con", "pat"]


@pytest.mark.parametrize("ending", ["", ".fif"])
def test_a_table_with_a_row_per_file_names_its_owner(folder, ending):
    table = pd.DataFrame({"ID": [7, 7], "file": ["a_open" + ending, "a_shut" + ending]})
    assert read_recordings(folder / "a_*.fif", table)["subject"].values.tolist() == [7, 7]


def test_identifiers_of_a_table_that_is_matched_row_by_row():
    raws, table = [make_raw()] * 3, pd.DataFrame({"group": list("aab"), "ID": list("xyz")})
    assert from_mne(raws, table)["subject"].values.tolist() == list("xyz")
    with pytest.warns(UserWarning, match="3 rows are 2 people"):
        from_mne(raws, table[["group"]])


def test_a_column_names_the_person_behind_each_recording():
    frame = pd.DataFrame({"file": range(4), "Participant ID": list("aabb"), "freq": 1.5, "v": 1.0})
    assert Rows.of(from_frame(frame, "v", ["file", "freq"])).people.count == 2


def test_numeric_categories_order_the_conditions():
    frame = pd.DataFrame({"id": "a", "condition": pd.Categorical([1, 2], [2, 1]), "v": [5.0, 6.0]})
    X = from_frame(frame, "v", ["id", "condition"])
    assert X["condition"].values.tolist() == [2, 1] and np.array_equal(X, [[6, 5]])


def test_a_column_of_groups_identifies_nobody():
    frame = pd.DataFrame({"code": range(4), "patient": [0, 0, 1, 1], "freq": 1.5, "v": 1.0})
    assert Rows.of(from_frame(frame, "v", ["code", "freq"])).people.count == 4


def joined(names, table):
    raw = make_raw()
    return from_mne(dict.fromkeys(names.split(), raw), table)["group"].values.tolist()


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ("001 002 003", "No,Subject ID,group\n1,001,a\n2,003,c\n3,002,b\n"),
        ("001 002 003", "id,group,file\n1,a,001\n2,c,003\n3,b,002\n"),
        ("1 2 3", "No,group,Pin\n1,a,1\n2,c,3\n3,b,2\n"),
        ("1 2 3", "rank,group,participant\n3,a,1\n1,b,2\n2,c,3\n"),
        ("01 02 03", "id,age,group\n1,3,a\n2,9,b\n3,2,c\n"),
        ("x y z", "age,group,name\n8,c,z\n9,a,x\n7,b,y\n"),
    ],
)
def test_the_table_is_joined_on_the_identifiers_wherever_they_stand(tmp_path, names, text):
    (tmp_path / "people.csv").write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*would fit too")
        assert joined(names, tmp_path / "people.csv") == list("abc")
        assert joined(names, pd.read_csv(tmp_path / "people.csv", dtype=str)) == list("abc")


def test_row_numbers_are_no_way_out_of_a_missing_identifier():
    table = pd.DataFrame({"No": [1, 2, 3], "Subject": ["01", "03", "04"], "group": list("abc")})
    with pytest.raises(ValueError, match="no row for 02.*'Subject'"):
        joined("01 02 03", table)
    with pytest.warns(UserWarning, match="'No', which may only number its rows"):
        joined("01 02 03", table.drop(columns="Subject"))


def test_subjects_whom_the_pattern_misses_are_named(folder):
    with pytest.warns(UserWarning, match="1 of the table's 3 subjects: c"):
        read_recordings(folder / "{subject:[ab]}_{eyes}.fif", SITES)


def test_braces_in_a_real_path_are_text(tmp_path):
    path = write(tmp_path / "study {clean}" / "{a}.fif")
    write(tmp_path / "study old" / "{a}.fif")
    write(tmp_path / "study {clean}" / "b.fif")
    assert len(read_recordings(path)) == 1
    assert read_recordings(path.parent / "{subject}.fif")["subject"].values.tolist() == ["b", "{a}"]
