"""One log, as people and their programs save it."""

import gzip
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmanrt import LogError
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.text import source
from tests.systems import CART, ROBOT, WALK, made_model

CLEAN = "time,place,mixed,push,x\n1,1.5,,0.5,1234.5\n1.5,,-2.25,,2\n2.5,2.125,1e-05,0,3\n"
VALUES = np.array([[1.5, np.nan, 0.5], [np.nan, -2.25, np.nan], [2.125, 1e-5, 0]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER = CLEAN.split("\n")[0]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log.csv"

    def read(content, text=CART, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        read.warnings = []
        read.log = Log(path, made_model(text).description, LogOptions(**options, warn=read.warnings.append))
        return read.log.whole()

    return read


def with_absent(mark):
    return CLEAN.replace(",,", f",{mark},")


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.replace("push", "push (m/s²)").encode("cp1252"),
    "shift-jis title": f"計測ログ\n{CLEAN}".encode("shift-jis"),
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,,\n", ",\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", ", ", " ; ")},
    **{f"absent {mark}": with_absent(mark) for mark in ("NaN", "nan", "N/A", "#N/A", "NA", "null", "NULL", "-", '""')},
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "German thousands": GERMAN.replace("1234,5", "1.234,5"),
    "French thousands": GERMAN.replace("1234,5", "1\xa0234,5").encode("cp1252"),
    "a true minus": CLEAN.replace("-2", "−2"),
    "aligned": with_absent("-").replace(",", "    ").replace("place", "  place [m]"),
    "a title": f"Cart, run 7: place mixed push\nexported 2024-01-05\n\n{CLEAN}",
    "a title in a spreadsheet": f"sep=;\nRun 7;;;;\n;;;;\n{GERMAN}",
    "comments": f"# time place mixed push\n# it's \"raw\n{HEADER}\n# place, mixed, push\n" + CLEAN[len(HEADER) + 1 :],
    "numpy's header": "# " + with_absent("nan").replace(",", " "),
    "other headers": CLEAN.replace(HEADER, " TIME (s),Place [m],Mi xed,PUSH_,X(m)"),
    "all quoted": re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"', CLEAN),
    "a note over two lines": CLEAN.replace("\n", ',"a\nb"\n'),
    "wrapped headers": CLEAN.replace("place,mixed", '"place\n(m)","mixed\n[V]"'),
    "the header again": CLEAN.replace("\n2.5", f"\n{HEADER}\n2.5"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "JSON lines": "\n".join(
        json.dumps({name: float(cell) for name, cell in zip(HEADER.split(","), line.split(","), strict=True) if cell})
        for line in CLEAN.split()[1:]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_numbers(read, form):
    block = read(FORMS[form])
    np.testing.assert_array_equal(block.values, VALUES)
    assert block.times.tolist() == [1, 1.5, 2.5] == [float(text) for text in block.time_texts]
    assert block.truth[:, 0].tolist() == [1234.5, 2, 3] and read.warnings == []


def timed(*times, header="time"):
    return f"{header};place;mixed;push\n" + "".join(f"{time};1;1;1\n" for time in times)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-31T23:59:59Z", "2024-01-31T23:59:59.5Z", "2024-02-01T01:00:01+01:00"),
        ("2024-01-31T23:59:59-03:30", "2024-02-01T03:29:59.500000000+0000", "2024-02-01 03:30:01 UTC"),
        ("20240131T235959", "20240131T235959.5", "20240201T000001"),
        ("2024/01/31 23:59:59", "2024/01/31 23:59:59.5", "2024/02/01 0:00:01"),
        ("31.01.2024 23:59:59", "31.01.2024 23:59:59,5", "01.02.2024 00:00:01"),
        ("1/31/24 11:59:59 PM", "1/31/24 11:59:59.5 PM", "2/1/24 12:00:01 AM"),
        ("03/02/2024 23:59:59", "03/02/2024 23:59:59.5", "04/02/2024 00:00:01"),
        ("03/02/2024 23:59:59", "03/02/2024 23:59:59.5", "03/03/2024 00:00:01"),
        ("31-Jan-24 23:59:59", "Jan 31, 2024 23:59:59.5", "Thu 1 February 2024 00:00:01"),
        ("23:59:59", "23:59:59.5", "0:00:01"),
        ("59:59.0", "59:59.5", "00:01.0"),
    ],
)
def test_dates_give_their_steps(read, times):
    block = read(timed(*times))
    assert np.diff(block.times).tolist() == [0.5, 1.5] and tuple(block.time_texts) == times


def test_times_of_day_over_several_days_with_a_late_row(read):
    times = read(timed("06:00:00", "23:59:59", "00:00:01", "23:59:58", "11:00:00", "20:00:00", "01:00:00")).times
    assert (times / 3600).round(2).tolist() == [6, 24, 24, 24, 35, 44, 49]


def test_the_unit_of_time(read):
    assert read(timed(500, 1000, 1500, header="Time [ms]")).times.tolist() == [0.5, 1, 1.5]
    assert read(timed("1.001,25", "1.001,75")).times.tolist() == [1001.25, 1001.75]
    with pytest.raises(LogError, match=r"about 500 s.*0\.5 s.*--time-unit ms"):
        read(timed(500, 1000, 1500))
    with pytest.raises(LogError, match="--time-unit d"):
        read(timed(*(45296.5 + k * 0.5 / 86400 for k in range(4))))
    assert read(timed(500, 1000, 1500), time_unit="s").times[0] == 500 and "--time-unit ms" in read.warnings[0]
    assert len(read(timed(0, 0.5, 3600)).times) == 3 and read.warnings == []
    read(timed(*["1/5/2024 13:04"] * 5, *["1/5/2024 13:05"] * 5))
    assert "rounded" in read.warnings[0]
    read(timed(1, 2, header="Timestamp"))
    assert "--column 'time=Timestamp'" in read.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", '"1,234"'), "line 2, column x: '1,234' could be a decimal or a whole number"),
        (GERMAN.replace("2,125", "2.125"), "line 4, column place: '2.125' could be"),
        (CLEAN.replace("1.5,,0.5", "1,5,,0,5"), "line 2: 7 cells under 5"),
        (CLEAN.replace("-2.25", "#DIV/0!"), "line 3, column mixed: '#DIV/0!' is not a number"),
        (CLEAN.replace("place,mixed", "Place,PLACE,mixed"), "more than one column named 'place'"),
        (timed("01/02/2024 10:00:00", "03/02/2024 10:00:00"), "line 3, column time: '03/02/2024 10:00:00' could have"),
        (timed("13/02/2024 10:00:00", "02/14/2024 10:00:00"), "the other way round"),
        (timed("10:00", "10:01"), "line 2, column time: '10:00' could be hours and minutes"),
        (
            timed("2024-01-05T10:00:00Z", "2024-01-05T10:00:01"),
            "line 3, column time: '2024-01-05T10:00:01' has another",
        ),
        (timed("2024-02-30T10:00:00"), "is not a time"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "is damaged"),
        (CLEAN + "1" * (source.LONGEST_LINE + 5), "line 5: a line may have 1,000,000 characters"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_ambiguous_or_wrong_gets_a_message(read, content, message):
    with pytest.raises(LogError, match=re.escape(message)):
        read(content)


def test_an_angle_in_degrees_is_not_taken_for_radians(read):
    log = "gps_north,gps_east,compass (°),turn\n1,2,90,0\n"
    assert read(log.encode("cp1252"), ROBOT).values[0, 2] == pytest.approx(np.pi / 2)
    assert read(log, ROBOT, columns={"compass": "compass (°)"}).values[0, 2] == 90 and "is in °" in read.warnings[0]


def test_track_names_in_a_legacy_code_page_stay_apart(read):
    read("track,gauge\nMüller,1\nMöller,2\n".encode("cp1252"), WALK)
    assert read.log.track_names == ["Müller", "Möller"] and "Windows-1252" in read.warnings[0]


def test_a_log_of_one_column(read):
    np.testing.assert_array_equal(read("Log of gauge\ngauge\n\n1,5\n\n2\n\n\n", WALK).values[:, 0], [1.5, np.nan, 2])
    assert "line 5" in read.warnings[0]


LONG = "place,mixed,push,time\n" + "".join(f"1.25,2.5,0.75,{100 + k / 2:.3f}\n" for k in range(40))


@pytest.mark.parametrize("form", ["csv", "quoted", "json", "gzip"])
def test_wherever_the_last_line_is_cut_it_is_skipped_with_a_warning(read, form):
    content = LONG.encode()
    if form == "quoted":
        content = re.sub(rb"[^,\n]+", lambda cell: b'"%b"' % cell[0], content)
    elif form == "json":
        content = b"".join(b'{"values": {"place": 1.25}, "time": %.3f}\n' % (100 + k / 2) for k in range(40))
    elif form == "gzip":
        content = gzip.compress(content, 0)[:-8]
    for lost in range(2, len(content) - content.rindex(b"\n", 0, -1) - 1):
        times = read(content[:-lost]).times
        assert times.tolist() == [100 + k / 2 for k in range(39)] and "cut off" in read.warnings[0], lost


NUMBERS = st.none() | st.floats(-1e30, 1e30) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000)


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "NaN", "N/A", "-"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Messung Nr. 7, Größe", "# place mixed push"]),
)
def test_any_numbers_in_any_form_are_read_back(read, rows, marks, absent, end, encoding, title):
    delimiter, decimal = marks
    lines = [title, delimiter.join(["time", "Place", "mixed", "PUSH"])]
    for time, row in enumerate(rows):
        lines.append(delimiter.join(absent if v is None else repr(v).replace(".", decimal) for v in (time + 0.5, *row)))
    np.testing.assert_array_equal(read((end.join(lines) + end).encode(encoding)).values, np.array(rows, float))


PIECES = st.sampled_from([*(bytes([c]) for c in b',;\t "\r\n#-.:/e0{}[\0\xff'), b"1e999", b"2024-01-05", b"\\ud800"])


@settings(max_examples=600)
@given(
    st.sampled_from([*FORMS.values(), timed("1/2/2024 10:00:00", "1/2/2024 10:00:01"), "track," + CLEAN]),
    st.lists(st.tuples(st.integers(0, 150), st.integers(0, 4), PIECES | st.binary(max_size=3)), max_size=4),
)
def test_a_damaged_log_gives_finite_numbers_or_one_message(read, content, edits):
    content = content if isinstance(content, bytes) else content.encode()
    for place, length, piece in edits:
        content = content[:place] + piece + content[place + length :]
    try:
        block = read(content)
    except LogError as error:
        assert "log.csv" in str(error) and len(str(error).encode()) < 2000
    else:
        assert block.values.shape == (len(block.lines), 3) and not np.isinf(block.values).any()
