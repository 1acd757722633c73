"""What the formats' specifications say that a value means: no measurement, its unit, its sender and its time."""

import sqlite3
import struct
from pathlib import Path

import asammdf
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore

from kalmanrt import Model, bundled
from kalmanrt_logs.recordings.conditions import Condition
from kalmanrt_logs.times.wrapping import Wrapping
from tests.recordings.making import START, converted, dataflash, filled, gga, sentence, ulog, write_bag
from tests.systems import CART, made_model, model_bytes, read_columns

J1939 = 'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";\n'
J1939 += 'BA_DEF_DEF_ "VFrameFormat" "J1939PG";\n'


def values(found, name="a"):
    return [value for _, value in found[name]]


def dbc(path, identifier, signal, more="", name="Car", encoding="utf-8"):
    text = f'VERSION ""\nNS_ :\nBS_:\nBU_: X\nBO_ {identifier} {name}: 8 X\n SG_ a : {signal} X\n{more}'
    Path(path).write_text(text, encoding)


def candump(*frames):
    """Each is a bus, an identifier and a raw value."""
    lines = (f"({k}.0) {bus} {at}#{struct.pack('<Q', raw).hex()}\n" for k, (bus, at, raw) in enumerate(frames, 1))
    Path("log").write_text("".join(lines))


CAR = 'dbc = "a.dbc"\n[columns]\na = "Car.a"\n'


@pytest.mark.parametrize(
    ("bits", "highest"), [(2, 1), (4, 13), (8, 250), (10, 1003), (12, 4015), (16, 64255), (24, 0xFAFFFF)]
)
def test_j1939_keeps_the_highest_codes_of_every_width(kalmanrt, bits, highest):
    dbc("a.dbc", 0x98F029FE, f'0|{bits}@1+ (1,0) [0|0] ""', J1939)
    candump(*(("can0", "18F02980", raw) for raw in (highest, highest + 1, 2**bits - 1)))
    assert values(converted(kalmanrt, "log", CAR)[0]) == [highest]


@pytest.mark.parametrize(
    ("signal", "names", "raws", "kept"),
    [
        ('0|8@1+ (1,0) [0|0] ""', '0 "Default" 1 "No error" 2 "Error" 255 "SNA"', [0, 1, 2, 255], [0, 1, 2]),
        ('0|8@1+ (2,0) [0|0] "m"', '0 "standstill" 254 "Init" 255 "Erreur"', [0, 9, 254, 255], [0, 18]),
        ('0|8@1- (1,0) [0|0] "m"', '-128 "kaputt"', [1, 128], [1]),
        ('0|8@1+ (1,0) [0|100] "m"', '0 "none"', [100, 101], [100]),
    ],
)
def test_a_dbc_marks_no_measurement_by_names_and_limits(kalmanrt, signal, names, raws, kept):
    dbc("a.dbc", 256, signal, f"VAL_ 256 a {names} ;\n")
    candump(*(("can0", "100", raw) for raw in raws), ("can0", "20000100", 5))
    assert values(converted(kalmanrt, "log", CAR)[0]) == kept


def test_senders_on_a_bus_and_buses_are_kept_apart(kalmanrt):
    dbc("a.dbc", 0x98FEF100, '0|8@1+ (1,0) [0|0] ""', J1939)
    candump(*[("can0", "18FEF131", 1), ("can0", "0CFEF100", 2), ("can1", "18FEF100", 3)] * 2)
    found, warned = converted(kalmanrt, "log", CAR)
    assert values(found) == [2, 2] and "Car@0x31" in warned and "Car@can1" in warned
    found, _ = converted(kalmanrt, "log", CAR + 'b = "Car@0x31.a"\nc = "Car@can1.a"')
    assert [values(found, name) for name in "abc"] == [[2, 2], [1, 1], [3, 3]]


@pytest.mark.parametrize(
    ("files", "wanted"), [('["a.dbc", "b.dbc"]', [10]), ('{ can1 = "a.dbc", can0 = "b.dbc" }', [200])]
)
def test_each_bus_may_have_its_own_dbc(kalmanrt, files, wanted):
    for path, name in (("a.dbc", "Car"), ("b.dbc", "Radar")):
        dbc(path, 256, '0|8@1+ (1,0) [0|0] ""', name=name)
    candump(("can0", "100", 10), ("can1", "100", 200))
    assert values(converted(kalmanrt, "log", CAR.replace('"a.dbc"', files))[0]) == wanted


@pytest.mark.parametrize(("unit", "encoding"), [("°/s", "utf-8"), ("°/s", "cp1252"), ("Grad/s", "utf-8")])
def test_a_unit_is_converted_or_warned_of(kalmanrt, unit, encoding):
    dbc("a.dbc", 256, f'0|8@1+ (1,0) [0|0] "{unit}"', encoding=encoding)
    candump(*[("can0", "100", 2)] * 9)
    zeros = "".join(f'{name} = {{ field = "a", scale = 0 }}\n' for name in ("gps_north", "gps_east", "wheel_speed"))
    Path("map.toml").write_text(CAR.replace("\na =", "\nyaw_rate =") + zeros)
    result = kalmanrt("run", bundled.MODELS[0], "log", "--map", "map.toml")
    if unit == "Grad/s":
        assert "is in Grad/s, which is no unit that is known" in result.err
    else:
        assert read_columns(result.out)["turn_rate"][-1] == pytest.approx(np.radians(2), rel=0.01)


def test_an_asc_file_counts_relative_stamps_from_any_event(kalmanrt):
    dbc("a.dbc", 256, '0|8@1+ (1,0) [0|0] ""')
    events = [
        "1 100 Rx d 8 01" + " 00" * 7,
        "1 ErrorFrame",
        "1 100 TxRq d 8 02" + " 00" * 7,
        "1 100 Tx d 8 02" + " 00" * 7,
    ]
    Path("log").write_text(
        "date Thu May 16 2024\nbase hex  timestamps relative\n" + "".join(f"0.25 {e}\n" for e in events)
    )
    assert converted(kalmanrt, "log", CAR)[0]["a"] == [("0.25", 1), ("1", 2)]


def test_dataflash_as_text_has_the_units_instances_and_flags_of_the_binary(kalmanrt):
    kinds = {
        "UNIT": ("QbZ", "Qb64s", "TimeUS,Id,Label", [(1, ord("n"), b"m/s")]),
        "MULT": ("Qbd", "Qbd", "TimeUS,Id,Mult", [(1, ord("B"), 0.01)]),
        "FMTU": ("QBNN", "QB16s16s", "TimeUS,FmtType,UnitIds,MultIds", [(1, 4, b"s-#n", b"F--B")]),
        "ARSP": ("QBBf", "QBBf", "TimeUS,H,K,Airspeed", [(10**6, 1, 0, 150), (10**6, 1, 1, 9), (2 * 10**6, 0, 0, 7)]),
    }
    text = "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n"
    for number, (name, (letters, _, columns, rows)) in enumerate(kinds.items(), 1):
        text += f"FMT, {number}, 0, {name}, {letters}, {columns}\n"
        text += "".join(
            ", ".join([name, *(v.decode() if type(v) is bytes else str(v) for v in row)]) + "\n" for row in rows
        )
    for content in (dataflash(kinds), text.encode()):
        Path("log").write_bytes(content)
        found, warned = converted(kalmanrt, "log", '[columns]\na = "ARSP.Airspeed"')
        assert found["a"] == [("1", 150)] and "is in cm/s" in warned


def test_mdf_has_texts_among_its_values_and_flags_on_its_channels(kalmanrt):
    raw, times, file = np.array([1000, 65535, 1200], np.uint16), np.arange(3.0), asammdf.MDF(version="4.10")
    texts = {"val_0": 65535, "text_0": b"SNA", "val_1": 1000, "text_1": b"Sport"}
    scaled = {"val_0": 65535, "text_0": b"Init", "default_addr": {"a": 0.01, "b": 0}}
    conversions = {"scaled": scaled, "state": texts, "limited": None, "void": None}
    file.append([asammdf.Signal(raw, times, name=name, conversion=own) for name, own in conversions.items()])
    limited, void = file.groups[0].channels[3:]
    limited.flags, limited.lower_limit, limited.upper_limit, void.flags = 1 << 4, 0.0, 1100.0, 1
    found, _ = converted(kalmanrt, file.save("log"), "[columns]\n" + "".join(f'{n} = "{n}"\n' for n in conversions))
    assert [values(found, name) for name in conversions] == [[10, 12], [1000, 1200], [1000], []]


def test_a_ulog_has_each_sample_at_its_own_time(kalmanrt):
    topics = {
        ("baro", 0): (
            "uint64_t timestamp_sample;float a;bool a_valid;",
            "Qf?",
            [(1050000, 10**6, 1, 1), (2 * 10**6, 0, 2, 0)],
        ),
        ("imu", 0): (
            "int32_t mag_timestamp_relative;float mag_ga;",
            "if",
            [(10**6, 2**31 - 1, 9), (1200000, -100000, 3), (1300000, -200000, 3), (1400000, 0, 4)],
        ),
    }
    Path("log").write_bytes(ulog(topics))
    found, _ = converted(kalmanrt, "log", '[columns]\na = "baro.a"\nb = "imu.mag_ga"')
    assert (found["a"], found["b"]) == ([("1", 1)], [("1.1", 3), ("1.4", 4)])


def test_ros_marks_unknown_covariances_and_ranges_and_frames_tell_sensors_apart(kalmanrt):
    known = {"position_covariance": np.eye(3).ravel() * 4}
    fixes = [known | {"position_covariance_type": 2}, known, {"position_covariance_type": 2}]
    ranges = [("left", 1.5), ("left", 9.0), ("right", 2.5), ("left", 0.0)]
    messages = [("/fix", "sensor_msgs/msg/NavSatFix", START + k, START + k, own) for k, own in enumerate(fixes)]
    messages += [
        (
            "/sonar",
            "sensor_msgs/msg/Range",
            START + k,
            START + k,
            {"header.frame_id": frame, "range": value, "min_range": 0.2, "max_range": 4.0},
        )
        for k, (frame, value) in enumerate(ranges)
    ]
    text = '[columns]\nv = "/fix.position_covariance[0]"\na = "/sonar.range"\n'
    found, warned = converted(kalmanrt, write_bag("bag", messages), text)
    assert (values(found, "v"), values(found)) == ([4], [1.5]) and "/sonar@right" in warned
    assert values(converted(kalmanrt, "bag", text + 'b = "/sonar@right.range"')[0], "b") == [2.5]


def test_a_bag_with_no_definitions_may_be_of_an_earlier_release(kalmanrt):
    store, kind = get_typestore(Stores.ROS2_HUMBLE), "sensor_msgs/msg/Range"
    (message := filled(store, kind)).range = 1.5
    with rosbag2.Writer("bag", version=8) as writer:
        writer.write(writer.add_connection("/sonar", kind, typestore=store), START, store.serialize_cdr(message, kind))
    sqlite3.connect("bag/bag.db3").executescript("DROP TABLE message_definitions").close()
    assert values(converted(kalmanrt, "bag", '[columns]\na = "/sonar.range"')[0]) == [1.5]


def rmc(time, speed, mode="A"):
    return sentence(f"GPRMC,{time},A,4807.038,N,01131.000,W,{speed},84.4,010124,,,{mode}")


def vtg(speed):
    return sentence(f"GPVTG,84.4,T,,M,{speed},N,,K,A")


def test_nmea_takes_no_estimated_fix_and_one_talker(kalmanrt):
    text = "".join(gga(f"12000{q}", quality=q) + rmc(f"12000{q}", q, "NADAAAEMS"[q]) for q in range(9))
    Path("log").write_text(text + sentence("HEHDT,10.0,T") + sentence("GPHDT,20.0,T"))
    found, warned = converted(
        kalmanrt, "log", '[columns]\na = "GGA.altitude"\nv = "RMC.spd_over_grnd"\nh = "HDT.heading"'
    )
    assert (len(found["a"]), values(found, "v"), values(found, "h")) == (
        5,
        [1, 2, 3, 4, 5],
        [10],
    ) and "HDT@GP" in warned


@pytest.mark.parametrize(("order", "skipped"), [("vg", 0), ("gv", 0), ("rvg", 1), ("vr", 1), ("rv", 1)])
def test_a_sentence_with_no_time_has_that_of_its_own_epoch(kalmanrt, order, skipped):
    makers = {"v": lambda k: vtg(k), "g": lambda k: gga(f"00000{k}"), "r": lambda k: rmc(f"00000{k}", k)}
    Path("log").write_text("".join([makers[letter](k) for k in range(5) for letter in order][skipped:]))
    found = converted(kalmanrt, "log", '[columns]\na = "VTG.spd_over_grnd_kts"')[0]["a"]
    assert len(found) >= 4 and all(int(time) % 86400 == speed for time, speed in found)


@pytest.mark.parametrize(("geoid", "down"), [("46.9", 0), ("", -46.9)])
def test_heights_above_the_sea_and_the_ellipsoid_are_converted_or_warned_of(kalmanrt, geoid, down):
    Path("log").write_text(sentence(f"GPGGA,120000,4800.0,N,01100.0,E,4,08,0.9,545.4,M,{geoid},M,,"))
    Path("t.pos").write_text("%  UTC  latitude(deg) longitude(deg) height(m) Q\n2024/01/01 12:00:00.0 48 11 592.3 1\n")
    line = '[[positions]]\nlatitude = "{0}latitude"\nlongitude = "{0}longitude"\nheight = "{1}"\ndown = "{2}"\n'
    text = line.format("GGA.", "GGA.altitude", "seen") + line.format("", "height", "a")
    found, warned = converted(kalmanrt, "log", text, "--truth", "t.pos")
    assert values(found) == [pytest.approx(down, abs=1e-6)] and ("above the ellipsoid" in warned) == (not geoid)


def test_a_gpx_file_has_its_tracks(kalmanrt):
    point = '<trkpt lat="{}" lon="1"><fix>{}</fix><time>2024-01-01T00:00:00Z</time></trkpt>'
    tracks = (
        f"<trk><name>a</name><trkseg>{point.format(k, fix)}</trkseg></trk>" for k, fix in enumerate(("3d", "none"))
    )
    Path("log").write_text(f"<gpx>{''.join(tracks)}</gpx>")
    converted(kalmanrt, "log", '[columns]\na = "lat"')
    assert kalmanrt("convert", "log", "--map", "map.toml").out.split()[1:] == [
        "a,1704067200,0.0",
        "a",
        "(2),1704067200,",
    ]


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_counter_that_wraps_counts_on(is_mapped):
    ticks, model = 2**32 + 100_000 * np.arange(-50, 50), made_model(CART)
    log = {"place": np.arange(100) / 5, **dict.fromkeys(model.inputs[1:], np.zeros(100))}
    options = {"time_unit": "us", "map": {"columns": {"place": "place"}} if is_mapped else None}
    with pytest.warns(UserWarning, match="wraps round at 4,294,967,296"):
        found = model.run(log | {"time": ticks % 2**32}, **options)
    np.testing.assert_allclose(found["x"], model.run(log | {"time": ticks}, **options)["x"])


@given(st.sampled_from([2**16, 2**32, 604800]), st.integers(1, 99), st.integers(2, 30), st.integers(1, 40))
def test_wrapping_does_not_depend_on_how_the_rows_come(period, step, before, size):
    times, wrapping = period + step * np.arange(-before, 30.0), Wrapping(lambda fact: None)
    parts = [own + wrapping.added(own) for own in np.split(times % period, range(size, len(times), size))]
    np.testing.assert_array_equal(np.concatenate(parts), times)


@pytest.mark.parametrize(("step", "said"), [(2, "every step is dt"), (None, "is taken as its time")])
def test_a_first_column_is_the_time_only_if_its_steps_are_the_models(kalmanrt, step, said):
    Path("cart.onnx").write_bytes(model_bytes(CART))
    model = Model.load("cart.onnx")
    Path("log").write_text("".join(f"{3 + k * (step or model.dt):.2f} {k}\n" for k in range(9)))
    Path("map.toml").write_text("[columns]\n" + "".join(f'{name} = "2"\n' for name in model.inputs))
    result = kalmanrt("run", "cart.onnx", "log", "--map", "map.toml")
    assert said in result.err and result.out.startswith("time") == (not step)


TERMS = st.recursive(
    st.sampled_from(["a < 1", "b.c[0] == 2", "a != b.c[0]", "0 < a <= 2", "abs(a - 2) * 2 > 1", "a"]),
    lambda inner: (
        st.builds("not ({})".format, inner)
        | st.builds("({}) {} ({})".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
)


@given(TERMS, st.integers(0, 3), st.integers(0, 3))
def test_a_condition_agrees_with_python_and_is_false_of_what_is_absent(text, a, c):
    holds = Condition(text).holds
    assert holds({"a": a, "b.c[0]": c}.get) == bool(eval(text.replace("b.c[0]", "c")))
    assert not holds(lambda name: np.full(2, np.nan)).any()


@given(st.text("aQ.[]()01 <=>-+*/'\"notabs,", max_size=12))
def test_any_text_is_a_condition_or_gets_a_message(text):
    try:
        with np.errstate(all="ignore"):
            assert Condition(text).holds(lambda name: 1.0) in (True, False)
    except ValueError as error:
        assert str(error)
