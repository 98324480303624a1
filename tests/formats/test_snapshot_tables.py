"""How `snapshots=True` reads a table."""

import numpy as np
import pytest

import jaxrn
from jaxrn._observation.study import study_of

NET = "0 -> A @ k; A -> 0 @ 1; k = 3; start steady; observe a = A; observe b ~ Poisson(A)"


def study(table):
    return study_of(jaxrn.parse(NET), jaxrn.read_data(table, snapshots=True))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("mRNA count\n3\n0\n12\n", "mRNA count"),
        ("Counts of 3 cells\n\nT\n3\n0\n12\n", "T"),
        ("Plate 2\nT;other\n3;1,5\n0;2\n12;\n", "T"),
        (",a\n0,3\n1,0\n2,12\n", "a"),
    ],
)
def test_no_time_column_is_needed(tmp_path, text, name):
    (tmp_path / "cells.csv").write_text(text)
    data = jaxrn.read_data(tmp_path / "cells.csv", snapshots=True)
    assert data.columns[name].tolist() == [3, 0, 12]
    assert "time" not in data.to_pandas()


def test_a_summary_row_is_no_cell():
    with pytest.warns(UserWarning, match="summary"):
        data = jaxrn.read_data({"cell": ["c1", "c2", "Mean"], "a": [1, 3, 2]}, snapshots=True)
    assert data.columns["a"].tolist() == [1, 3]


def test_rows_that_are_alike_are_merged():
    found = study({"time": [2, 1, 2, 2, 2], "a": [4, 4, "<4", 4, None]})
    snapshots = found.experiments[0].snapshots
    assert snapshots.times.tolist() == [1, 2]
    assert snapshots.moments.tolist() == [0, 1, 1, 1]
    assert snapshots.weights.tolist() == [1, 1, 2, 1]


def test_numbers_of_cells_are_no_experiments_but_wells_are():
    assert study({"cell": [1, 2, 3] * 2, "k": [1] * 3 + [2] * 3, "a": 1}).labels == [
        "k = 1",
        "k = 2",
    ]
    assert study({"id": list("wxyz"), "well": list("AABB"), "a": 1}).labels == ["A", "B"]


def test_a_long_table_pairs_values_only_by_their_labels():
    table = {"variable": list("aabb"), "value": [1, 2, 3, 4]}
    apart = study(table).experiments[0].rows.values
    assert np.isnan(apart).sum(axis=1).tolist() == [1, 1, 1, 1]
    paired = study(table | {"cell": [1, 2, 2, 1]}).experiments[0].rows.values
    assert paired.tolist() == [[1, 4], [2, 3]]
