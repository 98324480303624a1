"""Tables that can be read in two ways: the choice is named, and an option settles it."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxrn
from jaxrn._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::jaxrn.JaxrnWarning")
MINUTES = [0, 30, 1530]
DATED = "experiment,date,X\na,{},100\na,{},82\nb,{},100\nb,{},82\n"
MARCH = ("2024-03-03", "2024-03-05", "2024-03-17", "2024-03-19")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return jaxrn.read_data(tmp_path / "data.csv", **options)

    return read


@pytest.mark.parametrize(
    "dates", [MARCH, [day.replace("-", "") for day in MARCH], (45354, 45356, 45368, 45370)]
)
def test_experiments_that_begin_on_different_dates(read, dates):
    text = DATED.format(*dates)
    with pytest.warns(jaxrn.JaxrnWarning, match="'b' .* time 14.*origin='experiment'"):
        assert read(text).times.tolist() == [0, 2, 14, 16]
    assert read(text, origin="table").times.tolist() == [0, 2, 14, 16]
    assert read(text, origin="experiment", time_unit="h").times.tolist() == [0, 48, 0, 48]
    assert read(DATED.format(*dates[:2] * 2)).times.tolist() == [0, 2, 0, 2]


def test_the_command_takes_the_options_and_the_saved_fit_keeps_the_times(tmp_path):
    (tmp_path / "m.rn").write_text(
        "X -> 0 @ k; X = 100; k ~ LogNormal(-5, 2); observe X ~ Normal(X, 0.1)"
    )
    (tmp_path / "d.csv").write_text(DATED.format(*MARCH))
    options = ["--origin", "experiment", "--time-unit", "hours", "--method", "map"]
    main(["fit", str(tmp_path / "m.rn"), str(tmp_path / "d.csv"), "--out", str(tmp_path), *options])
    fit = jaxrn.load_fit(tmp_path / "posterior.nc")
    assert jaxrn.read_data(fit.data).times.tolist() == [0, 48, 0, 48]
    assert fit.mode["k"] == pytest.approx(-np.log(0.82) / 48, rel=1e-3)


@pytest.mark.parametrize(
    "times",
    [
        *(np.array(MINUTES, "m8[m]").astype(f"m8[{tick}]") for tick in ("m", "s", "us", "ns")),
        pd.Series(pd.to_timedelta(MINUTES, unit="min")),
        [datetime.timedelta(minutes=minutes) for minutes in MINUTES],
        ["0:00:00", "0:30:00", "25:30:00"],
        ["0 days 00:00:00", "0 days 00:30:00", "1 days 01:30:00"],
        ["0", "00:30:00.0", "1 day, 1:30:00"],
        ["00:00:00", "00:30:00", "1.01:30:00"],
        [0, "30 min", "25,5 h"],
        ["PT0S", "PT30M", "P1DT1H30M"],
    ],
    ids=lambda _: "",
)
def test_durations_are_in_a_stated_unit(times):
    table = {"time": times, "y": [1, 2, 3]}
    with pytest.warns(jaxrn.JaxrnWarning, match="in hours.*time_unit="):
        assert jaxrn.read_data(table).times.tolist() == [0, 0.5, 25.5]
    assert jaxrn.read_data(table, time_unit="minutes").times.tolist() == MINUTES
    assert jaxrn.read_data({"Time (min)": times, "y": [1, 2, 3]}).times.tolist() == MINUTES


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_a_spreadsheets_durations(tmp_path, style):
    book = openpyxl.Workbook()
    book.active.append(["Time", "y"])
    for row, minutes in enumerate(MINUTES, start=2):
        book.active.append([minutes / 1440, 1])
        book.active.cell(row, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    assert jaxrn.read_data(tmp_path / "a.xlsx", time_unit="min").times.tolist() == MINUTES


def test_other_spellings_of_time(read):
    with pytest.warns(jaxrn.JaxrnWarning, match="hours and minutes.*mm:ss"):
        assert read("time,y\n1:30,1\n", time_unit="min").times == [90]
    assert read("time (mm:ss),y\n1:30,1\n").times == [1.5]
    assert read("time,y\n5 min,1\n90 min,1\n").times.tolist() == [5, 90]
    assert read("time_min,y\n90,1\n", time_unit="h").times == [1.5]
    assert read("hours,y\n-1 days +23:00:00,1\n-0:30:00,1\n").times.tolist() == [-1, -0.5]
    assert read("hour,y\n9:00:00,1\n9:30:00,1\n", origin="table").times.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"t": ["0:30:00", 2], "y": [1, 2]}, {}, "row 2.*not a duration"),
        ({"t": [0, 2], "y": [1, 2]}, {"time_unit": "h"}, "no unit to convert"),
        ({"t": [0, 2], "y": [1, 2]}, {"origin": "each"}, "table, experiment"),
        ({"t": np.array([1], "m8[M]"), "y": [1]}, {}, "not a finite number"),
        ({"t": [0], "y": np.array([1], "m8[ns]")}, {}, "not a finite number"),
        ({"t": ["start", 1], "y": [1, 2]}, {}, "row 1, column 't'"),
        ({"t": [0, 1], "y": [1, 2], "vial": ["1", "2b"]}, {}, "row 2.*ignore=.*experiment="),
        ({"t": [0, 1], "y": [1, "2o"]}, {}, "Correct it"),
    ],
)
def test_what_cannot_be_read_is_named(table, options, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.read_data(table, **options)


@pytest.mark.parametrize("mark", ["ND", "n.d.", "BLQ", "<LOD", "< LLOQ", "bdl", "Not detected"])
def test_a_value_below_a_limit_is_missing_with_a_warning(read, mark):
    with pytest.warns(jaxrn.JaxrnWarning, match=r"'y'.*\(row 2\).*detection limit"):
        np.testing.assert_equal(
            read(f"t,y\n0,{mark}\n1,2\n2,NA\n").columns["y"], [np.nan, 2, np.nan]
        )


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        ("time,y\nh,mM\n0,1\n2,3\n", ["row 2: passed over as a row of units"]),
        ("Time,y\nhours,1\n0,1\n2,3\n", ["units"]),
        ("day;y\ndays;cells/mL\n0;1\n2;3\n", ["units"]),
        ("time,y\n,10^6/L\n0,1\n2,3\n", ["units"]),
        ("time,y\n(min),(%)\n0:00:00,1\n0:02:00,3\n", ["units"]),
        ("time,y\n0,1\n2,3\nTotal,4\n", ["row 4: passed over as a summary"]),
        ("time,y\n[s],-\n0,1\n2,3\n\nMean:,2\nSD,1.4\n", ["units", "rows 6, 7"]),
        (",time,y\n0,0,1\n1,2,3\nSum,2,4\n", ["(Sum)"]),
        ("experiment,time,y\na,0,1\na,2,3\nTotal,,4\n", ["(Total)"]),
    ],
)
def test_units_and_totals_are_passed_over_with_a_note(read, text, notes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read(text)
    assert (data.times.tolist(), data.columns["y"].tolist()) == ([0, 2], [1, 3])
    assert all(note in str(given.message) for note, given in zip(notes, caught, strict=True))


def test_a_total_in_a_frames_index_is_a_summary_but_a_variable_named_total_is_data(read):
    frame = pd.DataFrame({"t": [1, 2], "y": [1, 3]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(jaxrn.JaxrnWarning, match="summary"):
        assert jaxrn.read_data(frame).times.tolist() == [1, 2]
    assert read("t,variable,value\n0,free,1\n0,total,3\n").columns["total"] == [3]


def test_a_table_pasted_from_elsewhere(read):
    data = read("```csv\nexperiment,t,y\n\x1b[32mcafé\x1b[0m,0,１．５\ncafe\u0301,1,2\n```\n")
    assert (data.experiments, data.columns["y"].tolist()) == (("café",), [1.5, 2])
    with pytest.warns(jaxrn.JaxrnWarning, match="'wt' and 'WT' are read as two"):
        read("experiment,t,y\nwt,0,1\nWT,1,2\n")
