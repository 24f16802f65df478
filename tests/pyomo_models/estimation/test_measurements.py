import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_models import ModelError
from pyomo_models.estimation import read_measurements
from pyomo_models.estimation.measurements import find_column
from pyomo_models.estimation.reading import sheets

pytestmark = pytest.mark.filterwarnings("ignore:.*run.csv:UserWarning")

CLEAN = pd.DataFrame(
    {"T1": [22.84, 23.5, np.nan, 1025.25], "Q1": [50.0, 50, 0, -5]},
    index=pd.Index([0.0, 30, 90, 150], name="time"),
)
REST = ["22.84,50", "23.5,50", ",0", "1025.25,-5"]


@pytest.fixture
def read(tmp_path):
    def reader(content, saved_as="utf-8", **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(saved_as))
        return read_measurements(path, **options)

    return reader


def timed(header, *times):
    return "\n".join([f"{header},T1,Q1", *map(",".join, zip(times, REST, strict=True))]) + "\n"


def workbook(**rows_by_sheet):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in rows_by_sheet.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


PLAIN = timed("Time", "0", "30", "90", "150")
ALIKE = {
    "plain": PLAIN,
    "old line ends": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": "t  T1  Q1\n 0 22.84 50\n30 23.5 50\n90 nan 0\n150 1025.25 -5\n",
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'Time,T1,Q1\n0,"22,84",50\n30,"23,5",50\n90,-,0\n150,"1.025,25",-5',
    "thousands": PLAIN.replace("1025.25", '"1,025.25"'),
    "titles": "Heater board\nDate,2024-01-31\nRange,0,100\nSpan,1,2\n\n" + PLAIN,
    "units row": timed("Time", "0", "0.5", "1.5", "2.5").replace("Q1\n", "Q1\n[min],°C,%\n"),
    "a unit that is a number": PLAIN.replace("Q1\n", "Q1\ns,°C,1\n"),
    "units in names": timed("t (ms)", "0", "3e4", "9e4", "15e4").replace("T1", "T1 [°C]"),
    "unit as a suffix": timed("time_min", "0", "0.5", "1.5", "2.5"),
    "units in cells": "Time,T1,Q1\n0 s,22.84,50%\n30 s,23.5,50%\n90 s,,0%\n150 s,1025.25,-5%",
    "blank rows and comments": PLAIN.replace("\n90", "\n\n,,\n# lid opened\n90"),
    "a header as a comment": "# " + PLAIN,
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "an index and notes": ",Time,T1,Q1,note\n0,0,22.84,50,\n1,30,23.5,50,ok\n2,90,#N/A,0,\n"
    '3,150,1025.25,\u22125,"two\nlines"\n',
    "unsorted": "Time,T1,Q1\n90,,0\n0,22.84,50\n150,1025.25,-5\n30,23.5,50\n",
    "clock": timed("Time", "9:59:00", "9:59:30", "10:00:30", "10:01:30"),
    "past midnight": timed("Time", "23:59:00", "23:59:30", "00:00:30", "00:01:30"),
    "past noon": timed("Time", "11:59:00 AM", "11:59:30 AM", "12:00:30 PM", "12:01:30 PM"),
    "minutes past the hour": timed("Time", "59:00.0", "59:30.0", "00:30.0", "01:30.0"),
    "Unix time": timed("timestamp", *(str(1_700_000_000 + t) for t in (0, 30, 90, 150))),
    "time zones": timed(
        "when",
        "2024-03-31T01:59:00+01:00",
        "2024-03-31T01:59:30+01:00",
        "2024-03-31T03:00:30+02:00",
        "2024-03-31T01:01:30Z",
    ),
    "day first": timed(
        "Date", "31/01/24 23:59", "31/01/24 23:59:30", "1/2/24 0:00:30", "01/02/24 00:01:30"
    ),
    "either first, on one day": timed(
        "Date", *(f"01/02/2024 1:{t} PM" for t in ("00:00", "00:30", "01:30", "02:30"))
    ),
    "named months": timed(
        "Date", *(f"1 Feb 2024 10:{t}" for t in ("00:00", "00:30", "01:30", "02:30"))
    ),
    "date and time apart": timed(
        "Date,Time",
        "01.02.2024,23:59:00",
        "01.02.2024,23:59:30",
        "02.02.2024,00:00:30",
        "02.02.2024,00:01:30",
    ),
    "workbook": workbook(
        About=[["Heater board"]],
        Data=[
            ["Run 3"],
            [],
            ["Time", "T1", "Q1"],
            *(
                [
                    dt.datetime(2024, 2, 1) + dt.timedelta(seconds=t),
                    *(x if x == x else None for x in row),
                ]
                for t, *row in CLEAN.itertuples()
            ),
        ],
    ),
}


@pytest.mark.parametrize("name", ALIKE)
def test_a_file_as_people_save_it_gives_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(ALIKE[name]), CLEAN)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_encodings(read, encoding):
    table = read(PLAIN.replace("T1", "T1 (°C)"), encoding)
    pd.testing.assert_frame_equal(table, CLEAN)
    assert table.attrs["units"] == {"T1": "°C"}


@pytest.mark.parametrize(
    ("name", "page"), [("Wärme", "cp1252"), ("ciepło", "cp1250"), ("нагрев", "cp1251")]
)
def test_a_guessed_code_page_is_announced(read, name, page):
    with pytest.warns(UserWarning, match=page):
        assert name in read(PLAIN.replace("Q1", name), page)
    assert name in read(PLAIN.replace("Q1", name), page, encoding=page)


AMBIGUOUS_DATES = timed("Date", "01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024")
REFUSED = {
    "": "empty",
    "Time,T1\n": "no table",
    PLAIN[:-5]: "row 5 has 2 cells.*cut short",
    PLAIN + '200,"3': "row 6.*never closed",
    PLAIN + PLAIN: "row 7.*starts the time again",
    PLAIN.replace("23.5", "<0.1"): "row 3, column 'T1': '<0.1' is not a number",
    PLAIN.replace("23.5", "1_000"): "row 3.*not a number",
    PLAIN.replace("23.5", "1e999"): "row 3.*too large",
    PLAIN.replace("23.5", "23,5"): "row 3 has 4 cells",
    PLAIN.replace("23.5", '"23,5"'): "row 3.*not a number",
    PLAIN.replace("\n90", "\n"): "row 4.*no time",
    PLAIN.replace("Time", "Sample"): "which column is time",
    PLAIN.replace("Time", "Time (ticks)"): "'ticks'.*time_unit",
    "P,T\n1,20\n2,21\n": "which column is time",
    "Time;T1\n0;1,234\n1;1,250\n": "row 2.*decimal mark or a thousands mark",
    AMBIGUOUS_DATES: "row 3.*day or the month first",
    timed("Date", "24/01/30", "24/01/31", "24/02/01", "24/02/02"): "row 3.*year first",
    timed("Time", "10:00", "10:01", "10:02", "10:03"): "hh:mm or mm:ss",
    timed("Time", "22:00:00", "01:00:00", "23:00:00", "02:00:00"): "row 3.*next day",
    timed("Time", "45356.4", "45356.5", "45356.6", "45356.7"): "spreadsheet's days",
    timed("Date", "2024-02-28", "2024-02-29", "2024-02-30", "2024-03-01"): "row 4.*not a date",
    PLAIN.encode("utf-16")[:-1]: "cut short",
    ALIKE["workbook"][:900]: "cut short",
    b"\x80\x04\x95\x00\x00\x00pickle": "not text",
    workbook(A=[["t", "x"], [0, 1]], B=[["t", "x"], [0, 2]]): "several sheets.*A, B",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_what_is_ambiguous_or_damaged_is_named(read, content, message):
    with pytest.raises(ModelError, match=f"run.csv.*{message}"):
        read(content)


def test_options_settle_each_ambiguity(read):
    assert read(AMBIGUOUS_DATES, day_first=True).index[1] == 86400
    assert read(AMBIGUOUS_DATES, day_first=False).index[1] == 31 * 86400
    assert read("Time;T1\n0;1,234\n1;1,250\n", decimal=",").T1[0] == 1.234
    assert read("Time;T1\n0;1,234\n1;1,250\n", decimal=".").T1[0] == 1234
    assert read("Time,x\n10:00,1\n10:01,2\n", time_unit="h").index[1] == 60
    assert read("Time,x\n10:00,1\n10:01,2\n", time_unit="min").index[1] == 1
    assert read(PLAIN.replace("Time", "Sample"), time="sample").index[1] == 30
    assert list(read(PLAIN.replace("23.5", "<0.1"), columns=["q1"])) == ["Q1"]
    assert read(workbook(A=[["t", "x"], [0, 1]], B=[["t", "x"], [0, 2]]), sheet="b").x[0] == 2


def test_columns_are_found_whatever_their_case_and_spaces(read):
    table = read("t, Heater  1 ,T,conc[A],T2[°C],note\n0,1,2,3,4,fine\n")
    found = [find_column(table, name) for name in ("heater1", " t", "CONC[a]", "t2")]
    assert found == ["Heater 1", "T", "conc[A]", "T2[°C]"]
    with pytest.raises(ModelError, match="Did you mean 'Heater 1'"):
        find_column(table, "heatr 1")
    with pytest.raises(ModelError, match="holds text"):
        find_column(table, "note")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sheets.MAX_FILE_BYTES + 1)
    with pytest.raises(ModelError, match="more than 256 MB"):
        read_measurements(tmp_path / "huge.csv")


@settings(max_examples=60)
@given(
    values=st.lists(st.floats(-1e12, 1e12) | st.just(np.nan), min_size=2, max_size=8),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, values, dialect, encoding):
    times = pd.Index(np.arange(len(values)) / 4, name="time")
    table, path = pd.DataFrame({"x": values}, times), tmp_path_factory.getbasetemp() / "any.csv"
    table[::-1].to_csv(path, sep=dialect[0], decimal=dialect[1], encoding=encoding)
    pd.testing.assert_frame_equal(read_measurements(path), table, check_exact=True)
