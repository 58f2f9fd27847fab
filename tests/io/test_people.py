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
        ("*_{what}.fif", None),
        ("a_{condition}.fif", None),
    ],
)
def test_the_field_that_identifies_people(folder, pattern, people):
    X = read_recordings(folder / pattern)
    assert (X["subject"].values.tolist() if "subject" in X.coords else None) == people


def test_a_column_names_the_person_behind_each_recording():
    frame = pd.DataFrame({"file": range(4), "Participant ID": list("aabb"), "freq": 1.5, "v": 1.0})
    assert Rows.of(from_frame(frame, "v", ["file", "freq"])).people.count == 2


def test_numeric_categories_order_the_conditions():
    frame = pd.DataFrame({"id": "a", "condition": pd.Categorical([1, 2], [2, 1]), "v": [5.0, 6.0]})
    X = from_frame(frame, "v", ["id", "condition"])
    assert X["condition"].values.tolist() == [2, 1] and np.array_equal(X, [[6, 5]])
