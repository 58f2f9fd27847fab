"""Pairing y with X, and telling people from rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.model_selection import KFold, ShuffleSplit

from skfda_eeg._data import Rows, encode_groups, read_column, read_labels, read_weights, take_people
from skfda_eeg._data.tables import coordinate_of
from skfda_eeg.exceptions import LabelWarning, RepeatedSubjectsWarning, SmallSampleWarning

pytestmark = pytest.mark.filterwarnings("error")
N = 24
VALUES = 10.0 * np.arange(N)
SHUFFLE = np.random.default_rng(0).permutation(N)
LABELS = {
    "text": pd.Index([f"s{i}" for i in range(N)]),
    "whole numbers": pd.Index(np.arange(101, 101 + N)),
    "numbers from one": pd.RangeIndex(1, N + 1),
    "named numbers from zero": pd.RangeIndex(N, name="id"),
    "fractions": pd.Index(np.arange(N) / 2),
    "dates": pd.date_range("2020-01-01", periods=N),
    "categories": pd.CategoricalIndex([f"s{i}" for i in range(N)]),
}


def study(subjects, dim="subject", **coords):
    coords = {name: (dim, values) for name, values in {"subject": subjects, **coords}.items()}
    return xr.DataArray(np.zeros((len(subjects), 2)), coords, (dim, "freq"))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("X_as", [study, lambda index: pd.DataFrame(np.zeros((N, 2)), index)])
def test_labels_of_any_type_are_matched(labels, X_as):
    rows, y = Rows.of(X_as(labels)), pd.Series(VALUES, labels).iloc[SHUFFLE]
    as_array = xr.DataArray(y.to_numpy(), {"person": np.asarray(y.index)}, "person")
    for given in (y, as_array):
        assert_array_equal(read_labels(given, rows), VALUES)
        assert_array_equal(read_weights(given, rows), VALUES)


def test_digits_from_file_names_match_a_spreadsheets_numbers():
    rows = Rows.of(study([f"{i:03d}" for i in range(1, N + 1)]))
    assert_array_equal(read_labels(pd.Series(VALUES, range(1, N + 1)).iloc[::-1], rows), VALUES)


@pytest.mark.parametrize("kind", ["text", "whole numbers", "named numbers from zero", "dates"])
def test_a_fold_of_labels_in_another_order_is_refused(kind):
    X, y = study(LABELS[kind]), pd.Series(VALUES, LABELS[kind]).iloc[SHUFFLE]
    for train, _ in KFold(3).split(X):
        with pytest.raises(ValueError, match="lacks .* has the unknown .*order of X"):
            read_labels(y.iloc[train], Rows.of(X[train]))


def test_labels_that_do_not_match_are_named():
    y = pd.Series([0, 1, 1], ["a", "b", "typo"])
    with pytest.raises(ValueError, match="lacks 'c' and has the unknown 'typo'"):
        read_labels(y, Rows.of(study(list("abc"))))


@pytest.mark.parametrize("labels", [*LABELS.values(), np.arange(N) // 2, 3 * np.arange(N) + 1])
@pytest.mark.parametrize("cv", [KFold(3), ShuffleSplit(4, test_size=0.3, random_state=0)])
def test_default_row_numbers_are_no_labels(labels, cv):
    X, y = study(labels), pd.Series(VALUES)
    assert_array_equal(read_labels(y, Rows.of(X[SHUFFLE])), VALUES)
    for fold in [rows for pair in cv.split(X) for rows in pair]:
        assert_array_equal(read_labels(y.iloc[fold], Rows.of(X[fold])), VALUES[fold])


def test_numbers_that_may_be_subjects_or_rows_warn():
    X, y = study(np.arange(N)), pd.Series(VALUES).iloc[SHUFFLE]
    with pytest.warns(LabelWarning, match="matched by those numbers"):
        assert_array_equal(read_labels(y, Rows.of(X)), VALUES)
    with pytest.warns(LabelWarning, match="paired by position"):
        assert_array_equal(read_labels(y.iloc[:20], Rows.of(X[:20])), y.iloc[:20])


def test_a_value_for_each_person_reaches_all_their_rows():
    X = study(list("abab"), "recording", recording=list("wxyz"), visit=[1, 1, 2, 2])
    rows = Rows.of(X)
    assert read_labels(pd.Series({"b": 2, "a": 1}), rows).tolist() == [1, 2, 1, 2]
    assert read_labels(pd.Series(range(4), list("zyxw")), rows).tolist() == [3, 2, 1, 0]
    assert read_labels(X["visit"][::-1], rows).tolist() == [1, 1, 2, 2]
    pairs = pd.MultiIndex.from_product([list("ab"), [1, 2]], names=["subject", "visit"])
    assert read_labels(pd.Series(range(4), pairs), rows).tolist() == [0, 2, 1, 3]
    assert read_labels(pd.Series(range(4), list("abab")), rows).tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="different values for the rows of a, b"):
        read_labels(pd.Series(range(4), list("aabb")), rows)


def test_categories_keep_their_order_wherever_they_come_from():
    dose = pd.Categorical(["high", "low", "high", "low"], ["low", "unused", "high"])
    X = study(list("abcd"), dose=dose).assign_coords(kept=coordinate_of("subject", dose))
    enum = pl.Series(list(dose), dtype=pl.Enum(list(dose.categories)))
    for given in (dose, pd.Series(dose), "dose", "Kept", X["kept"], enum):
        labels, codes = encode_groups(given, Rows.of(X))
        assert labels.tolist() == ["low", "high"] and codes.tolist() == [1, 0, 1, 0]
    lazy = X.drop_vars("dose").chunk(2)
    assert list(read_column("kept", Rows.of(lazy)).categories) == ["low", "high"]


@pytest.mark.parametrize(
    "y",
    [
        ["a", np.nan, "b"],
        [1, None, 2],
        pd.array([1, pd.NA, 2]),
        pd.Categorical(["a", None, "b"]),
        pl.Series(["a", None, "b"]),
        np.ma.masked_equal([1, 9, 2], 9),
    ],
)
def test_a_missing_label_is_refused(y):
    with pytest.raises(ValueError, match=r"missing in row 1 \(subject q\)"):
        read_labels(y, Rows.of(study(list("pqr"))))


def test_weights_of_one_subject_in_all_warn():
    with pytest.warns(SmallSampleWarning, match="adds up to 1"):
        read_weights(np.full(50, 0.02), Rows(50))
    assert read_weights(np.full(50, 0.5), Rows(50)).sum() == 25


def test_people():
    people = Rows.of(study(list("babb"), "recording")).people
    assert people.codes.tolist() == [0, 1, 0, 0] and people.labels.tolist() == ["b", "a"]
    assert people.sum(np.arange(4)).tolist() == [5, 1]
    assert people.varying(np.array([1, 2, 1, 3])).tolist() == [0]
    with pytest.warns(RepeatedSubjectsWarning, match="4 rows belong to 2 subjects.*Mend"):
        people.warn_if_repeated("this", "Mend.")
    with pytest.raises(ValueError, match="subject label is missing in row 1"):
        _ = Rows.of(study(np.array(["a", None]), "recording")).people


def test_joined_tables_repeat_row_numbers_and_not_people():
    table = pd.DataFrame(np.eye(3))
    assert not Rows.of(pd.concat([table, table])).people.are_repeated
    assert Rows.of(pd.concat([table, table]).rename_axis("subject")).people.count == 3


def test_groups_are_sized_by_people():
    with pytest.raises(ValueError, match="'x' has only 1 subject"):
        encode_groups(list("xxyy"), Rows.of(study(list("aabc"), "recording")), min_size=2)


@pytest.mark.parametrize("dim", ["recording", "subject"])
def test_a_person_drawn_twice_is_two_people(dim):
    X = study(list("abab"), dim, row=range(4))
    sample = take_people(X, np.array([1, 1, 0]))
    assert sample["row"].values.tolist() == [1, 3, 1, 3, 0, 2]
    assert Rows.of(sample).people.codes.tolist() == [0, 0, 1, 1, 2, 2]
