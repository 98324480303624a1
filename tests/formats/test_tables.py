import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxrn

CLEAN = "time,prey,predator\n0,1.5,20\n1,,1200.25\n2.5,3,4\n"
EXPECTED = pd.DataFrame(
    {"time": [0, 1, 2.5], "prey": [1.5, np.nan, 3], "predator": [20, 1200.25, 4]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return jaxrn.read_data(tmp_path / "data.csv", **options).to_pandas()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Zählung, 2024\n\n# by day\n" + CLEAN + "\n,,\n").replace("ä", "a"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200.25", '"1,200.25"').replace(",,", ",NA,"),
        CLEAN.replace(",", " , ").replace("time", "Time (h)"),
        "# Year prey predator\n2.5   3 4\n0 1.5 20\n1 #N/A 1.20025e3\n",
        ',t,prey,predator,\n0,0,1.5,20,\n1,1,n/a,"1200.25",\n2,2.5,3,4,\n',
        "Day,Species,Value\n0,prey,1.5\n2.5,prey,3\n0,predator,20\n1,predator,1200.25\n2.5,predator,4\n",
    ],
    ids=lambda _: "",
)
def test_ways_of_saving_one_table(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_tables_in_memory():
    for source in (
        EXPECTED,
        EXPECTED.set_index("time"),
        EXPECTED.to_dict("list"),
        EXPECTED.melt("time"),
    ):
        pd.testing.assert_frame_equal(jaxrn.read_data(source).to_pandas(), EXPECTED)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["Date", "y"],
        [datetime.datetime(2024, 3, 1, 12), 2],
        [datetime.date(2024, 2, 28), "1"],
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert jaxrn.read_data(tmp_path / "a.xlsx").to_pandas().values.tolist() == [[0, 1], [2.5, 2]]
    book.active.append([datetime.date(2024, 3, 5), "=1+1"])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jaxrn.JaxrnError, match="B6: its formula"):
        jaxrn.read_data(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-30", "2024-02-02"),
        ("45321", "45324"),
        ("20240130", "20240202"),
        ("30/01/2024", "02/02/2024"),
        ("1/30/24", "2/2/24"),
        ("30.01.2024", "02.02.2024"),
        ("30 Jan 2024", "2 Feb 2024"),
    ],
)
def test_dates_become_days(read, dates):
    assert read("date,y\n{},1\n{},2\n".format(*dates)).time.tolist() == [0, 3]


def test_a_legacy_code_page(read):
    with pytest.warns(jaxrn.JaxrnWarning, match="Windows-1252"):
        assert list(read("t,lièvre\n0,1\n".encode("cp1252"))) == ["time", "lièvre"]
    assert list(read("t,заяц\n0,1\n".encode("cp1251"), encoding="cp1251")) == ["time", "заяц"]


def test_repeats_experiments_and_a_species_named_t(read):
    table = read("experiment,day,T\nb,2,1\na,1,2\nb,1,3\nb,1,4\n")
    assert table.values.tolist() == [["b", 1, 3], ["b", 1, 4], ["b", 2, 1], ["a", 1, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,y\n0,"1,234"\n', "row 2, column 'y'.*decimal="),
        ("t;y\n0;1.234\n", "row 2, column 'y'.*decimal="),
        ("t;y\n0;1.5\n1;2,5\n", "row 3.*mixes"),
        ("t,y\n0,1,5\n", "row 2.*no header"),
        ("t,y\n0,1\n\n1,<0.1x\n", "row 4, column 'y'"),
        ("t,y\n0,inf\n", "finite"),
        ("t,y\n0,1\n,2\n", "row 3.*time is missing"),
        ("date,y\n01/02/2024,1\n02/02/2024,1\n", "day/month or month/day"),
        ("t,y,y\n0,1,2\n", "two columns"),
        ("x,y\n0,1\n", "no column named time"),
        ("day,year,y\n0,1,2\n", "any of day, year"),
        ("t,y\n", "no rows"),
        ("", "no table"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(32, 128)), "not a text file"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        read(content)


def test_a_column_of_remarks_is_passed_over_but_other_text_is_not():
    table = {"t": [0, 1], "y": [1.5, 2], "Remarks": ["checked", ""]}
    assert jaxrn.read_data(table) == jaxrn.read_data({"t": [0, 1], "y": [1.5, 2]})
    assert list(jaxrn.read_data({"t": [0, 1], "notes": ["NA", "4"]}).columns) == ["notes"]
    data = jaxrn.read_data({"t": [0, 1], "y": [1, 2], "diet": ["a", "b"]})
    assert data.labels == {"diet": ("a", "b")}
