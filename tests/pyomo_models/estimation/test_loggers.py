"""Files as loggers and historians write them. Each case stands for a kind of file."""

import datetime as dt
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_models import ModelError
from pyomo_models.estimation import read_measurements
from pyomo_models.estimation.measurements import read_quietly
from pyomo_models.estimation.reading import joining, tables

FILES = Path(__file__).with_name("logger_files")
EXPECTED = json.loads((FILES / "expected.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("loggers") / "run.csv"

    def reader(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_quietly(path, **options)

    return reader


def samples(table):
    return {name: list(column.dropna().items()) for name, column in table.items()}


def lines(text):
    return text.replace(" | ", "\n") + "\n"


@pytest.mark.parametrize("name", EXPECTED)
def test_a_loggers_file_reads_without_options(name):
    table, expected = read_quietly(FILES / name), EXPECTED[name]
    for label, values in expected["columns"].items():
        column = table[f"column_{int(label) + 1}" if label.isdigit() else label].dropna()
        wanted = pd.Series(values, expected["time"], float).dropna()
        assert column.tolist() == wanted.tolist()
        assert column.index.tolist() == wanted.index.tolist()


def test_units_come_from_each_kind_of_header():
    def units(name):
        return read_quietly(FILES / name).attrs["units"]

    assert units("hobo.csv") == {"Temp": "°F", "RH": "%"}
    assert units("labview.lvm") == {"Temperature": "Deg C", "Voltage": "Volts"}
    assert units("toa5.dat")["AirTC_Avg"] == "Deg C"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("no_header.csv", "column_1 is taken as time"),
        ("replicates.csv", "replicates"),
        ("footer.csv", "row 15.*footer"),
        ("historian_long.csv", "'Tag' names"),
        ("toa5.dat", "7999 is taken as a code.*AirTC_Avg"),
        ("status_words.csv", "Bad, I/O Timeout.*1 in TI301.PV, 2 in FC302.PV"),
        ("no_year.csv", "no year"),
    ],
)
def test_what_is_assumed_is_said(name, said):
    with pytest.warns(UserWarning) as warned:
        notes = read_measurements(FILES / name).attrs["notes"]
    assert len(warned) == len(notes) and pd.Series(notes).str.contains(said).any()


A, B = [(0, 1.5), (10, 2.5), (20, 3.5)], [(0, 7.5), (10, 8.5), (20, 9.5)]
BOTH, LATER = {"A": A, "B": B}, {"A": A, "B": [(3, 7.5), (13, 8.5)]}
LAYOUTS = {
    "tags in blocks": (
        "tag,time,value | A,0,1.5 | A,10,2.5 | A,20,3.5 | B,3,7.5 | B,13,8.5",
        LATER,
    ),
    "tags under unknown names": (
        "t,Messpunkt,Zahl | 0,A,1.5 | 3,B,7.5 | 10,A,2.5 | 13,B,8.5 | 20,A,3.5",
        LATER,
    ),
    "tags without a header": (
        "A;10:00:00;1,5 | B;10:00:03;7,5 | A;10:00:10;2,5 | B;10:00:13;8,5 | A;10:00:20;3,5",
        LATER,
    ),
    "tags that look like dates or numbers": (
        "Tag,Time,Value | SEP-101,8:00:00,1.5 | 10-T-101,8:00:03,7.5 | SEP-101,8:00:10,2.5",
        {"SEP-101": A[:2], "10-T-101": [(3, 7.5)]},
    ),
    "a tag that is seldom read": (
        "t,Where,Value | 0,A,1.5 | 3,B,7.5 | 10,A,2.5 | 13,B,8.5 | 20,A,3.5 | 30,A,4 | 40,A,5 | "
        "50,A,6 | 60,A,7",
        {"A": [*A, (30, 4), (40, 5), (50, 6), (60, 7)], "B": LATER["B"]},
    ),
    "a reading that is called sensor": (
        "time,sensor,x | 0,3,5 | 1,4,6 | 2,3,7 | 3,4,8",
        {"sensor": [*enumerate([3, 4, 3, 4])], "x": [*enumerate([5, 6, 7, 8])]},
    ),
    "a zone apart": (
        "time,zone,A | 2024-03-31 01:59:55,UTC+01:00,1.5 | 2024-03-31 03:00:05,UTC+02:00,2.5",
        {"A": A[:2]},
    ),
    "a date without a year apart": (
        "Date,Time,A | 12/31,23:59:55,1.5 | 01/01,00:00:05,2.5",
        {"A": A[:2]},
    ),
    "a footer with a table of its own": (
        "time,A | 2024-03-01 10:00:00,1.5 | 2024-03-01 10:00:10,2.5 | Exported 2024-03-01 by lab | "
        "Rows: 2 | Count,Mean | 2,2.0",
        {"A": A[:2]},
    ),
    "numbered tags": (
        "time,channel,value | 0,1,1.5 | 0,2,7.5 | 10,1,2.5 | 10,2,8.5",
        {"channel 1": A[:2], "channel 2": B[:2]},
    ),
    "tags with several readings": (
        "time,room,T,RH | 0,a,1.5,7.5 | 0,b,1,2 | 10,a,2.5,8.5 | 10,b,3,4",
        {"a T": A[:2], "a RH": B[:2], "b T": [(0, 1), (10, 3)], "b RH": [(0, 2), (10, 4)]},
    ),
    "two columns make the tag": (
        "time,site,sensor,value | 0,x,T,1.5 | 0,y,T,7.5 | 10,x,T,2.5 | 10,y,T,8.5 | "
        "0,x,F,1 | 10,x,F,2",
        {"T x": A[:2], "T y": B[:2], "F x": [(0, 1), (10, 2)]},
    ),
    "tags with descriptions, units, quality and text": (
        "Time,Tag,Description,Value,Unit,Quality | 0,A,in,1.5,K,Good | 3,B,out,7.5,V,Good | "
        "4,M,mode,Auto,,Good | 5,A,in,0,K,Bad | 10,A,in,2.5,K,Good | 13,B,out,8.5,V,Good | "
        "15,B,out,Shutdown,V,Good | 20,A,in,3.5,K,Good",
        LATER,
    ),
    "OPC quality": (
        "DateTime,TagName,Value,Quality | 0,A,1.5,192 | 5,A,0,24 | 10,A,2.5,192 | 20,A,3.5,216",
        {"A": A},
    ),
    "a quality for each column": (
        "time,A,A Quality,B,B Quality | 0,1.5,Good,7.5,Good | 10,0,Bad,8.5,Good",
        {"A": A[:1], "B": B[:2]},
    ),
    "milliseconds apart": (
        ";Date,Time,Millitm,Tagname,Value | 03/14/2024,08:00:00,250,A,1.5 | "
        "03/14/2024,08:00:01,0,A,2.5",
        {"A": [(0, 1.5), (0.75, 2.5)]},
    ),
    "WinCC within a second": (
        'VarName,TimeString,VarValue,Validity,Time_ms | "A","3/18/2024 9:15:00 AM",1.5,1,'
        '45369385416.6667 | "$RT_DIS$","3/18/2024 9:15:00 AM",0,2,45369385418 | '
        '"A","3/18/2024 9:15:00 AM",2.5,1,45369385422.4537 | '
        '"A","3/18/2024 9:15:01 AM",0,0,45369385428.2407',
        {"A": [(0, 1.5), (0.5, 2.5)]},
    ),
    "a clock for each signal": (
        "A Time;A ValueY;B Time;B ValueY | 8:00:00;1,5;8:00:03;7,5 | 8:00:10;2,5;8:00:13;8,5 | "
        "8:00:20;3,5;;",
        LATER,
    ),
    "a clock of numbers for each": (
        "time,A,time,B | 0,1.5,3,7.5 | 10,2.5,13,8.5 | 20,3.5",
        LATER,
    ),
    "a duration is no clock": (
        "time,A,dwell time,B | 0,1.5,4,7.5 | 10,2.5,5,8.5",
        {"A": A[:2], "dwell time": [(0, 4), (10, 5)], "B": B[:2]},
    ),
    "phases are no tags": (
        "time,phase,value | 0,heat,1.5 | 10,heat,2.5 | 20,cool,3.5 | 30,cool,4",
        {"value": [*A, (30, 4)]},
    ),
    "a switch is no tag": (
        "time,pump,A | 0,on,1.5 | 10,off,2.5 | 20,on,3.5 | 30,off,4",
        {"A": [*A, (30, 4)]},
    ),
    "labelled replicates": (
        "time,rep,A | 0,a,1 | 10,a,2 | 0,b,3 | 10,b,4",
        {"A": [(0, 1), (0, 3), (10, 2), (10, 4)]},
    ),
    "equal replicates": ("time,A | 0,1 | 0,1 | 10,2", {"A": [(0, 1), (0, 1), (10, 2)]}),
    "replicates side by side": ("t,A,A | 0,1.5,7.5", {"A_1": A[:1], "A_2": B[:1]}),
    "downloads that overlap": (
        "date,A | 2024-01-05 8:00:00,1.5 | 2024-01-05 8:00:10,2.5 | 2024-01-05 8:00:00,1.5 | "
        "2024-01-05 8:00:10,2.5 | 2024-01-05 8:00:20,3.5",
        {"A": A},
    ),
    "a restart repeats the header": (
        "Logger,7 | time,A | 0,1.5 | 10,2.5 | Logger,7 | time,A | 20,3.5 | (3 rows affected)",
        {"A": A},
    ),
    "a footer of sums": ("time,A | 0,1.5 | 10,2.5 | 20,3.5 |  | ,7.5 | End", {"A": A}),
    "a footer before the time column": (
        "No,Time,A | 1,0,1.5 | 2,10,2.5 | Mean,,2 | Exported by,lab",
        {"No": [(0, 1), (10, 2)], "A": A[:2]},
    ),
    "remarks left off": ("time,A,B,Comment | 0,1.5,7.5 | 10,2.5,8.5,lid | 20,3.5,9.5", BOTH),
    "words of any kind": (
        "time,A | -9,Pt Created | 0,1.5 | 1,#DIV/0! | 2,**** | 3,+OVER | 4,[-11059] No Good Data | "
        "5,Err 12 | 6,-INF | 10,2.5 | 20,3.5",
        {"A": A},
    ),
    "codes far from the readings": (
        "time,A,B | 0,1.5,7.5 | 5,-9999,9.9E+37 | 6,-888.88,-999.0 | 10,2.5,8.5 | 20,3.5,9.5",
        BOTH,
    ),
    "readings that look like codes": (
        "time,p,n | 0,1003.2,9998 | 10,999.9,9999",
        {"p": [(0, 1003.2), (10, 999.9)], "n": [(0, 9998), (10, 9999)]},
    ),
    "Campbell's record number": (
        "TOA5,Mast | TIMESTAMP,RECORD,mV | TS,RN,mV | ,,Smp | 2024-04-16 12:00:00,7998,5000 | "
        "2024-04-16 12:00:10,7999,7999",
        {"RECORD": [(0, 7998), (10, 7999)], "mV": [(0, 5000)]},
    ),
    "no header, below a title": (
        "Run 3 | 0\t1.5\t7.5 | 10\t2.5\t8.5 | 20\t3.5\t9.5",
        {"column_2": A, "column_3": B},
    ),
    "no header, and a status first": (
        "0,Bad,7.5 | 10,2.5,8.5 | 20,3.5,9.5",
        {"column_2": A[1:], "column_3": B},
    ),
    "no header, with date and time": (
        "2024-03-01 10:00:00 1.5 | 2024-03-01 10:00:10 2.5",
        {"column_3": A[:2]},
    ),
    "pandas' numbers for names": ("0,1 | 0.0,1.5 | 10.0,2.5", {"column_2": A[:2]}),
    "units among spaces": ("Time (s)  A (K) | 0  1.5 | 10  2.5", {"A": A[:2]}),
    "HOBO's three decimals": (
        "Date Time;A (°C) LGR S/N: 1 | 10.10.2020 00:15:00;1,500 | 10.10.2020 00:15:10;2,500",
        {"A": A[:2]},
    ),
    "HOBO with date and time apart": (
        '"#","Date","Time, GMT+02:00","A, °C (LGR S/N: 1, SEN S/N: 1)","Stopped (LGR S/N: 1)" | '
        "1,04.08.21,11:59:50 PM,1.5, | 2,04.09.21,12:00:00 AM,2.5, | 3,04.09.21,12:00:00 AM,,Logged"
        " | 4,04.09.21,12:00:10 AM,3.5,",
        {"A": A},
    ),
}


@pytest.mark.parametrize(("text", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(read, text, expected):
    assert samples(read(lines(text))) == expected


def labview(*segments, mark="."):
    text = "LabVIEW Measurement\t | Date\t2024/02/14 | Time\t09:00:00 | ***End_of_Header***\t | \t"
    for clock, rows in segments:
        text += (
            f" | Channels\t2 | Date\t2024/02/14\t2024/02/14 | Time\t{clock}\t{clock} | "
            "X_Dimension\tTime\tTime | X0\t0.0E+0\t0.0E+0 | Delta_X\t10.000\t10.000 | "
            f"***End_of_Header***\t\t | {rows} | \t"
        )
    return lines(text).replace(".", mark)


def test_labview_without_times_in_segments_and_with_a_clock_for_each_channel(read):
    names = "X_Value\tA\tB\tComment | "
    first, second = names + "\t1.500\t7.500 | \t2.500\t8.500\tlid", names + "\t3.500\t9.500"
    for mark in ".,":
        text = labview(("09:00:00.25", first), ("09:00:20.25", second), mark=mark)
        assert samples(read(text)) == BOTH
    own = "X_Value\tA\tX_Value\tB\tComment | 0\t1.5\t3\t7.5 | 10\t2.5\t13\t8.5 | 20\t3.5\t\t"
    assert samples(read(labview(("09:00:00", own)))) == LATER
    with pytest.raises(ModelError, match="begins before the last one ends"):
        read(labview(("09:00:00", first), ("09:00:00", second)))
    with pytest.raises(ModelError, match="over Frequency"):
        read(labview(("09:00:00", first)).replace("\tTime\tTime", "\tFrequency\tFrequency"))


STAMPS = [
    "%Y-%m-%d %H-%M-%S",
    "%Y-%m-%d_%H-%M-%S",
    "%Y_%m_%d_%H_%M_%S",
    "%Y-%m-%dT%H-%M-%S-%f",
    "%Y-%m-%d-%H.%M.%S.%f",
    "%Y-%m-%d %Hh%Mm%Ss",
    "%Y%m%d_%H%M%S",
    "%Y%m%dT%H%M%SZ",
    "%Y%m%d%H%M%S",
    "%Y%m%d %H:%M:%S",
    "%d.%m.%Y %H.%M.%S",
    "%d-%m-%Y %H-%M-%S",
    "%d.%m.%y %H:%M:%S,%f",
    "%y/%m/%d %H:%M:%S",
    "%m/%d/%y %I:%M:%S %p",
    "%m/%d/%Y, %I:%M:%S\u202f%p",
    "%d-%b-%y %H:%M:%S",
    "%d/%b/%Y:%H:%M:%S +0100",
    "%B %d, %Y %H:%M:%S",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S CET %Y",
    "%A, %d %B %Y %H:%M:%S GMT",
    "%Y-%m-%d %H:%M:%S:%f",
    "%Y-%m-%d %H:%M:%S (UTC-5)",
    "%Y-%m-%d %H:%M:%S +0000 UTC",
    "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
    "%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]",
    "%H:%M:%S %d/%m/%Y",
    "%Y年%m月%d日 %H:%M:%S",
    "[%Y-%m-%d %H:%M:%S]",
    "%b %d %H:%M:%S",
    "%d %b %H:%M:%S",
    "%m/%d %H:%M:%S",
    "%d.%m. %H:%M:%S",
    "%m-%d %H:%M:%S.%f",
    "%H-%M-%S",
    "%Y-%m-%d;%H-%M-%S",
]


@pytest.mark.parametrize("form", STAMPS)
@settings(max_examples=3)
@given(day=st.dates(dt.date(2001, 1, 1), dt.date(2060, 1, 1)), step=st.integers(1, 600))
def test_stamps_in_any_spelling_run_through_midnight(read, form, day, step):
    for midnight in (day, day.replace(month=1, day=1)):
        start = dt.datetime.combine(midnight, dt.time()) - dt.timedelta(seconds=3 * step)
        rows = (f"{start + dt.timedelta(seconds=k * step):{form}};{k}" for k in range(6))
        table = read("\n".join(["Date;Time;x" if ";" in form else "Time;x", *rows]))
        assert table.index.tolist() == [k * step for k in range(6)] and list(table.x) == [*range(6)]


def stamped(*stamps):
    return "\n".join(["time;x", *(f"{stamp};{at}" for at, stamp in enumerate(stamps))])


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (("2024-10-27 02:50 GMT+2", "2024-10-27 02:00 GMT+1"), 600),
        (("2024-10-27 02:50 CEST", "2024-10-27 02:00 CET"), 600),
        (("2024-03-10 01:50 UTC-05:00", "2024-03-10 03:00 UTC-04:00"), 600),
        (("2024-03-10 12:00 UTC+05:30", "2024-03-10 06:40 UTC"), 600),
        (("Feb 28 12:00", "Feb 29 12:00", "Mar  1 12:00"), 2 * 86400),
        (("Jan 15 12:00", "Sep 15 12:00"), 243 * 86400),
        (("0 days 23:59:00", "1 days 00:01:00"), 120),
        (("10-11-30", "10-11-31", "10-11-32", "10-11-33"), 3),
        (("1700000000000", "1700000001500"), 1.5),
        (("2024-01-31", "2024-02-01 06:00"), 30 * 3600),
    ],
)
def test_the_time_between_stamps(read, stamps, seconds):
    table = read(stamped(*stamps))
    assert table.index[-1] == seconds and table.x.is_monotonic_increasing


def wall_clock(start):
    stamps = pd.date_range(start, periods=9, freq="30min", tz="UTC").tz_convert("Europe/Berlin")
    return stamped(*stamps.strftime("%d.%m.%Y %H:%M"))


def test_summer_time_needs_its_zone(read):
    spring, autumn = wall_clock("2024-03-30 23:00"), wall_clock("2024-10-26 23:00")
    assert "time_zone" in read(spring).attrs["notes"][0]
    with pytest.raises(ModelError, match=r"row 6.*summer time.*time_zone"):
        read(autumn)
    for text in (spring, autumn):
        table = read(text, time_zone="Europe/Berlin")
        assert list(table.x.items()) == [(1800 * k, k) for k in range(9)]


PACKED = stamped(*(95930 + s + 4040 * (s >= 30) + 40 * (s >= 90) for s in range(0, 120, 5)))
YEAR_FIRST = stamped("24/01/05", "24/01/06", "24/01/08")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PACKED, {}, "hhmmss.*time_format"),
        (YEAR_FIRST, {}, "year first.*time_format"),
        (YEAR_FIRST, {"time_format": "%Y-%m-%d"}, "row 2.*does not fit"),
        (YEAR_FIRST, {"time_format": "%Q"}, "no format"),
        (YEAR_FIRST, {"time_zone": "Berlin"}, "Unknown time zone"),
        (YEAR_FIRST, {"missing": "x"}, "missing"),
        (stamped("2024-01-05 11:00 dop.", "2024-01-05 01:00 odp."), {}, "row 3.*another word"),
        (stamped("2024-01-05 11:00Z", "2024-01-05 12:00"), {}, "row 3.*time zone"),
        (stamped("2024-01-05 11:00", "2024-01-05 11:61"), {}, "row 3.*not a clock time"),
        (stamped("01/02 10:00", "02/02 10:00"), {}, "day_first"),
        (
            lines("Date,Time,A | 2024-01-05,9,1 | 2024-01-05,23,2 | 2024-01-06,9,3"),
            {},
            "steps back",
        ),
        (lines("5,1 | 3,2 | 4,3"), {}, "no row of names.*'time'"),
        (lines("1,0.0,5 | 2,0.5,7 | 3,1.0,6"), {}, "no row of names.*'time'"),
        (lines("time,A | 0,1 | ,2 | 20,3"), {}, "row 3.*no time"),
        (lines("time,A | 0,1 | 10,2 | ,3"), {}, "row 4.*no time"),
        (lines("time,A | 0,1 | Run 2 | 0,3 | 9,3 | Run 3 | 0,2"), {}, "starts the time again"),
        (lines("time,tag,value,unit | 0,A,1,K | 1,A,2,°C"), {}, "row 3.*unit above"),
        (lines("time,tag,value | 0,A,1 | 1,,2"), {}, "row 3.*names no signal"),
        (lines("time,tag,value | 0,A,1"), {"tag": "tog"}, "Did you mean 'tag'"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_what_cannot_be_decided_names_its_cause(read, text, options, message):
    with pytest.raises(ModelError, match=message):
        read(text, **options)


def test_options_overrule_each_assumption(read):
    assert read(PACKED, time_format="%H%M%S").index.tolist() == list(range(0, 120, 5))
    assert read(YEAR_FIRST, time_format="%y/%m/%d").index[-1] == 3 * 86400
    assert read(lines("5,1 | 3,2 | 4,3"), time="column_2").column_1.tolist() == [5, 3, 4]
    coded = lines("time,A | 0,1 | 1,-9999 | 2,-1")
    assert read(coded, missing=[]).A.tolist() == [1, -9999, -1]
    assert read(coded, missing=-1).A.dropna().tolist() == [1, -9999]
    long = lines("time,sample,value | 0,A,1.5 | 0,B,7.5")
    assert samples(read(long, tag="sample", columns=["b"])) == {"B": B[:1]}
    assert list(read(long.replace("sample", "tag"), tag="")) == ["value"]


def test_too_many_signals_at_too_many_times_are_refused(read, monkeypatch):
    monkeypatch.setattr(joining, "MAX_CELLS", 9)
    with pytest.raises(ModelError, match=r"2 signals at 5 times.*'columns'"):
        read(lines(LAYOUTS["tags in blocks"][0]))


def with_formulas(*stored):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["time", "A", "B"], [0, 1.5, "=B2+6"], [10, 2.5, "=B3+6"]):
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            content = (
                source.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
            )
            for value in stored:
                content = content.replace("<v />", f"<v>{value}</v>", 1)
            target.writestr(name, content)
    return changed.getvalue()


def test_formulas_need_their_stored_values(read):
    assert samples(read(with_formulas(7.5, 8.5))) == {"A": A[:2], "B": B[:2]}
    for stored, cell in (((), "C2"), ((7.5,), "C3"), ((0, 0), "C2")):
        with pytest.raises(ModelError, match=f"formula in cell {cell} has no stored value"):
            read(with_formulas(*stored))


BLEMISHES = [
    "",
    "Bad",
    "-9999",
    "inf",
    "1e999",
    "1,5",
    '"2"',
    "3\n",
    "4\n# lid",
    "5\nStop",
    "6\n,,",
]


@settings(max_examples=40)
@given(
    dialect=st.sampled_from([",.", ";.", ";,", "\t,", " ."]),
    dated=st.booleans(),
    blemish=st.none() | st.sampled_from([*BLEMISHES, "cut"]),
    row=st.sampled_from([2, 305, 310]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_a_long_file_reads_alike_in_bulk_and_row_by_row(read, dialect, dated, blemish, row, end):
    times = pd.date_range("2024-01-01", periods=310, freq="s").strftime("%Y-%m-%dT%X")
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 9, (310, 2)).round(4), columns=[*"AB"])
    table.insert(0, "time", times if dated else np.arange(310) / 4)
    rows = table.to_csv(sep=dialect[0], decimal=dialect[1], index=False).splitlines()
    if blemish is not None:
        rows[row] = rows[row].rpartition(dialect[0])[0] + (dialect[0] + blemish) * (
            blemish != "cut"
        )
    outcomes, in_bulk, used = [], tables.read_in_bulk, []
    for reader in (lambda *given: used.append(in_bulk(*given)) or used[0], lambda *_: None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tables, "read_in_bulk", reader)
            try:
                found = read(end.join(rows) + end)
                outcomes.append((samples(found), found.attrs))
            except ModelError as error:
                outcomes.append(str(error))
    assert outcomes[0] == outcomes[1] and (blemish is not None or used[0] is not None)
