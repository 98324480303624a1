"""Label columns, ignored columns, times of inf and censored cells, as tables are read."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxrn
from jaxrn._observation.study import study_of

DECAY = "X -> 0 @ k\nX = 10\nk = 1\nobserve y ~ Normal(X, 1)\n"
DOSED = DECAY + "when given(amt): X = X + amt\n"
BY_SITE = DECAY.replace("k = 1", "each k by site ~ LogNormal(0, 1)")
TABLE = {"t": [1, 2, 1, 2], "y": [4.0, 3.0, 2.0, 1.0]}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return jaxrn.read_data(tmp_path / "data.csv", **options)

    return read


def study(model, table, inputs=None, **options):
    inputs = None if inputs is None else jaxrn.read_data(inputs)
    return study_of(jaxrn.parse(model), jaxrn.read_data(table, **options), inputs)


@pytest.mark.parametrize(
    "text",
    [
        '"","Subject","Wt","Time","y"\n"1","7",70,1,4\n"2","7",70,2,3\n"3","3",60,1,2\n"4","3",60,2,1',
        '"Subject" "Wt" "Time" "y"\n"1" "7" 70 1 4\n"2" "7" 70 2 3\n"3" "3" 60 1 2\n"4" "3" 60 2 1',
        ",Unnamed: 0,Subject,Wt,Time,y\n0,0,7,70,1,4\n1,1,7,70,2,3\n2,0,3,60,1,2\n3,1,3,60,2,1",
        ",Subject,Wt,Time,y\n3,7,?,1,4\n3.1,7,big,2,3\nx,3,60,1,2\ny,3,60,2,1",
    ],
)
def test_exports_of_r_and_pandas(read, text):
    expected = jaxrn.read_data({"experiment": [7, 7, 3, 3]} | TABLE)
    assert read(text, experiment="Subject", ignore=["Wt"]) == expected
    assert study(DECAY, read(text, ignore="wt")).data == expected


@pytest.mark.parametrize(
    ("columns", "options", "labels"),
    [
        ({"ID": [2, 2, 1, 1]}, {}, ["2", "1"]),
        ({"well": ["A1", "A1", "B1", "B1"], "plate": 1}, {}, ["A1", "B1"]),
        ({"subject": ["1.1", "1.1", "1.10", "1.10"]}, {}, ["1.1", "1.10"]),
        ({"experiment": list("aabb"), "subject": [5, 5, 6, 6]}, {}, ["a", "b"]),
        ({"a": [1, 1, 2, 2], "b": "x"}, {"experiment": ["a", "b"]}, ["1 / x", "2 / x"]),
        ({"year": [2020, 2020, 2021, 2021]}, {"experiment": "year"}, ["2020", "2021"]),
    ],
)
def test_which_column_labels_the_experiments(columns, options, labels):
    found = study(DECAY, TABLE | columns, **options)
    assert found.labels == labels
    assert found.experiments.rows.values[..., 0].tolist() == [[4, 3], [2, 1]]
    assert study(DECAY, found.data).labels == labels


def test_a_name_that_the_model_uses_is_no_label():
    model = "cell -> 0 @ k\ncell = 10\nk = 1\nobserve cell ~ Normal(cell, 1)"
    assert len(study(model, {"t": [1, 2], "cell": [4, 2]}).experiments) == 1


def test_a_parameter_that_labels_the_experiments_still_sets_its_value():
    found = study(DECAY, TABLE | {"k": [0.5, 0.5, 2, 2]}, experiment="k")
    assert found.experiments.stacked.conditions["k"].tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("columns", "sites"),
    [
        ({"id": [1, 1, 2, 2], "site": "north"}, ["north", "north"]),
        ({"id": [1, 1, 2, 2], "Site": [8, 8, 9, 9]}, ["8", "9"]),
        ({"site": list("nnss")}, ["n", "s"]),
    ],
)
def test_labels_for_random_effects(columns, sites):
    found = study(BY_SITE, TABLE | columns)
    assert found.labels_by == {"site": sites}
    assert study(BY_SITE, found.data).labels_by == {"site": sites}


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        (BY_SITE, {"id": [1, 1, 2, 2]}, "no column 'site'"),
        (
            BY_SITE,
            {"id": [1, 1, 2, 2], "site": ["n", "n", "", "s"]},
            "row 3, column 'site'.*missing",
        ),
        (BY_SITE, {"id": [1, 1, 2, 2], "site": list("nnsn")}, "row 4, column 'site'.*changes"),
        (DECAY, {"id": [1, 1, np.nan, 2]}, "row 3, column 'id'.*missing"),
        (DECAY, {"id": [1, 1, 2, 2], "well": [1, 2, 2, 1]}, "any of id, well.*experiment="),
        (DECAY, {"experiment": "a", "mouse": [1, 1, 2, 2]}, "row 3, column 'mouse'.*ignore="),
        (DECAY, {"diet": list("aabb")}, "row 1, column 'diet'.*--ignore.*--experiment"),
        (DECAY, {"Wt": 70}, "'Wt'.*--ignore.*--experiment"),
        (DECAY, {"k": "fast"}, "row 1, column 'k'.*text"),
        (DECAY, {"k": [1, "<1", 1, 1]}, "row 2, column 'k'.*censored"),
        (DOSED, {"amt": [1, 0, ">1", 0]}, "row 3, column 'amt'.*censored"),
        (DECAY, {"t": [1, "<2", 3, 4]}, "row 2, column 't'.*censored"),
        (DECAY, {"t": [1, -np.inf, 3, 4]}, "row 2, column 't'"),
        (DECAY, {"EVID": [0, 3, 0, 0]}, "row 2, column 'EVID'"),
    ],
)
def test_refusals(model, columns, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        study(model, TABLE | columns)


def test_labels_that_look_like_row_numbers_are_doubted_and_the_doubt_is_kept():
    with pytest.warns(jaxrn.JaxrnWarning, match="parts of one series|is read as missing"):
        found = study(DECAY, TABLE | {"id": [1, 2, 3, 4], "y": [1, "ND", 2, 3]})
    assert ["<0.5" in note for note in found.notes] == [True, False]


def test_each_experiments_origin_waits_for_its_labels():
    table = TABLE | {"t": [1, 2, 11, 13], "id": [1, 1, 2, 2]}
    rows = study(DECAY, table, origin="experiment").experiments.rows
    assert rows.times.tolist() == [[0, 1], [0, 2]]


def test_a_nonmem_table(read):
    text = "#ID,TIME,AMT,Y,EVID,MDV\n1,0,5,0,1,1\n1,1,.,4,0,0\n2,0,7,.,1,1\n2,1,.,3,0,0\n"
    stacked = study(DOSED, read(text)).experiments.stacked
    np.testing.assert_equal(stacked.rows.values[..., 0], [[np.nan, 4], [np.nan, 3]])
    assert stacked.tables.doses[0].course(1).values.tolist() == [7]


@pytest.mark.parametrize(("name", "options"), [("id", {}), ("who", {"experiment": "who"})])
def test_a_table_of_inputs_has_the_same_labels(name, options):
    doses = {name: [2, 1], "t": [0, 0], "amt": [20, 10]}
    found = study(DOSED, TABLE | {name: [1, 1, 2, 2]}, doses, **options)
    assert found.experiments.stacked.tables.doses[0].amounts.entries[:, 0].tolist() == [10, 20]


def test_one_dose_for_each_subject_is_not_doubted():
    doses = {"subject": ["b", "a"], "t": [0, 0], "amt": [20, 10]}
    found = study(DOSED, TABLE | {"subject": list("aabb")}, doses)
    assert found.experiments.stacked.tables.doses[0].amounts.entries[:, 0].tolist() == [10, 20]


@pytest.mark.parametrize(
    "times",
    [
        ["Inf", 0, 2],
        [np.inf, 0.0, 2.0],
        ["∞", "0 days", "2 days"],
        ["inf", datetime.date(2024, 1, 1), datetime.date(2024, 1, 3)],
    ],
)
def test_a_time_of_inf_comes_last(times):
    data = jaxrn.read_data({"t": times, "y": [3, 1, 2]})
    assert data.times.tolist() == [0, 2, np.inf]
    assert data.columns["y"].tolist() == [1, 2, 3]


def test_times_of_inf_are_padded():
    table = {"id": [1, 1, 1, 2], "t": ["inf", 1, "inf", "inf"], "y": [3, 1, 2, 5]}
    rows = study(DECAY, table).experiments.rows
    assert rows.times.tolist() == [[1, np.inf, np.inf], [np.inf] * 3]
    np.testing.assert_equal(rows.values[..., 0], [[1, 2, 3], [5, np.nan, np.nan]])


def test_censored_cells_in_every_form(read, tmp_path):
    table = {"t": [0, 1, 2, 3, 4], "y": ["<0.5", "<=2", 3, ">100", ">=-1e3"]}
    data = jaxrn.read_data(table)
    assert data.columns["y"].tolist() == [0.5, 2, 3, 100, -1000]
    assert data.censoring["y"].tolist() == [-1, -2, 0, 1, 2]
    assert data != jaxrn.read_data({"t": data.times, "y": data.columns["y"]})
    pd.DataFrame(table).to_excel(tmp_path / "data.xlsx")
    forms = [
        jaxrn.read_data(data.to_pandas()),
        jaxrn.read_data(pd.DataFrame(table).melt("t")),
        jaxrn.read_data(tmp_path / "data.xlsx"),
        read("t;y\n0;< 0,5\n1;≤2\n2;3\n3;＞100\n4;≥ −1e3\n"),
    ]
    assert forms == [data] * 4
