"""Each format gives its values and its times, and what bites in it does not."""

import gzip
import json
import random
import re
import struct
import sys
from datetime import UTC, datetime
from pathlib import Path

import asammdf
import can
import numpy as np
import pandas as pd
import pytest
from mcap.writer import Writer as McapWriter

from kalmanrt import LogError
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import load_map
from kalmanrt_logs.maps.merging import Request, merge
from kalmanrt_logs.recordings.formats import open_recording
from kalmanrt_logs.recordings.listing import listing
from kalmanrt_logs.recordings.recording import Context
from kalmanrt_logs.recordings.ros_storage.opening import Storages
from tests.recordings.making import DBC, START, converted, dataflash, fix, gga, imu, sentence, ulog, write_bag

BAG_MAP = '[columns]\nrate = "/imu/data.angular_velocity.z"\nlat = "/fix.latitude"'
MESSAGES = [imu(START + k * 10**7, k / 8) for k in range(200)]
FORMS = [("ros1", False), ("ros1", True), ("mcap", False), ("mcap", True), ("sqlite3", False)]


@pytest.mark.parametrize(("form", "compressed"), FORMS)
def test_a_bag_gives_stamps_to_the_nanosecond_and_no_invalid_fix(kalmanrt, form, compressed):
    more = [
        fix(START + 1, 48.5, 11.0),
        fix(START + 10**9 + 1, 0.5, 0.5, status=-1),
        imu(START + 2 * 10**9, 9.0, stamp=0),
    ]
    bag = write_bag("drive", sorted(MESSAGES + more, key=lambda message: message[2]), form, compressed)
    found, warned = converted(kalmanrt, bag, BAG_MAP)
    assert found["rate"][:2] == [("1700000000.123456789", 0), ("1700000000.133456789", 0.125)]
    assert found["rate"][-1] == ("1700000002.123461789", 9) and "1 messages of /imu/data have a stamp of zero" in warned
    assert found["lat"] == [("1700000000.12345679", 48.5)] and len(found["time"]) == 203
    listed = {own["group"]: own for own in json.loads(kalmanrt("inspect", bag, "--json").out)["groups"]}
    assert listed["/imu/data"]["rate"] == pytest.approx(100, rel=1e-3) and listed["/fix"]["count"] == 2
    assert listed["/imu/data"]["fields"]["/imu/data.angular_velocity.z"] == "rad/s"


@pytest.mark.parametrize(("form", "compressed"), [*FORMS[:3], FORMS[4]])
def test_a_bag_that_a_power_cut_ended_gives_what_it_has(kalmanrt, form, compressed):
    bag = write_bag("drive", MESSAGES * 1, form, compressed)
    if form == "mcap":  # in small chunks, as a recorder writes them
        storage, bag = Storages(bag, ""), Path("chunks")
        with bag.open("wb") as file:
            writer, topic = McapWriter(file, chunk_size=2000), storage.topics["/imu/data"]
            writer.start("ros2")
            schema = writer.register_schema(topic.type, "ros2msg", topic.definition.encode())
            channel = writer.register_channel("/imu/data", "cdr", schema)
            for _, time, data in storage.messages(["/imu/data"], Losses("")):
                writer.add_message(channel, time, data, time)
            writer.finish()
    elif form == "sqlite3":
        (bag / "metadata.yaml").unlink()
    file = next(bag.glob("*.db3")) if bag.is_dir() else bag
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    found, warned = converted(kalmanrt, bag, BAG_MAP.rpartition("\n")[0])
    assert "cut off" in warned and 30 < len(found["rate"]) < 200
    assert [value for _, value in found["rate"]] == [k / 8 for k in range(len(found["rate"]))]


def test_clocks_that_do_not_overlap_are_refused_until_the_map_says_more(kalmanrt):
    late = ("/fix", *fix(START, 48.0, 11.0)[1:3], 5 * 10**9, fix(0, 48.0, 11.0)[4])
    bag = write_bag("drive", [late, *MESSAGES[1:]])
    assert "do not overlap" in converted(kalmanrt, bag, BAG_MAP, status=1)[1]
    assert (
        converted(kalmanrt, bag, BAG_MAP + '\n[times]\n"/fix" = "recorded"')[0]["lat"][0][0] == "1700000000.123465789"
    )
    assert (
        converted(kalmanrt, bag, BAG_MAP + '\n[times]\n"/fix" = { offset = 1699999996 }')[0]["lat"][0][0]
        == "1700000001"
    )
    error = converted(kalmanrt, bag, BAG_MAP.replace("velocity.z", "velocty.z"), status=1)[1]
    assert "The nearest are '/imu/data.angular_velocity.z'" in error


RECEIVER = "uint64_t time_utc_usec;int32_t lat;int32_t lon;int32_t alt;uint8_t fix_type;"
ULOG = ulog(
    {
        ("sensor_accel", 0): ("float[2] a;", "2f", [(0, 9, 9), (1_000_000, 1, 2), (3_000_000, 3, 4)]),
        ("sensor_accel", 1): ("float[2] a;", "2f", [(1_500_000, 5, 6)]),
        ("vehicle_gps_position", 0): (
            RECEIVER,
            "QiiiB",
            [
                (10**6, 0, 5, 5, 0, 0),
                *((k * 10**6, 1608845302 * 10**6 + k * 10**6, 630000000 + k * 100, 10**8, 1000 * k, 3) for k in (2, 3)),
            ],
        ),
    }
)
ULOG_MAP = """[columns]
first = "sensor_accel.a[1]"
second = "sensor_accel_1.a[1]"
[[positions]]
latitude = "vehicle_gps_position.lat"
longitude = "vehicle_gps_position.lon"
height = "vehicle_gps_position.alt"
north = "north"
down = "down"
"""


def test_a_ulog_has_instances_scaled_integers_and_zero_stamps(kalmanrt):
    Path("log").write_bytes(ULOG + b"\x20\0D\0")
    found, warned = converted(kalmanrt, "log", ULOG_MAP)
    assert (found["first"], found["second"]) == ([("1", 2), ("3", 4)], [("1.5", 6)]) and "timestamp of zero" in warned
    assert found["north"] == [("2", 0), ("3", pytest.approx(1.1146, abs=1e-3))]  # a degree is 111,461 m there
    assert found["down"][1][1] == pytest.approx(-1, abs=1e-3)


FLASH = dataflash(
    {
        "IMU": ("QBf", "QBf", "TimeUS,I,AccZ", [(10**6, 0, -9.5), (10**6, 1, -8.5), (2 * 10**6, 0, -9.25)]),
        "GPS": ("QBLe", "QBii", "TimeUS,Status,Lat,Alt", [(1_100_000, 1, 0, 0), (1_900_000, 3, 521234567, 1234)]),
    }
)
FLASH_TEXT = """FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns
FMT, 1, 16, IMU, QBf, TimeUS,I,AccZ
FMT, 2, 20, GPS, QBLe, TimeUS,Status,Lat,Alt
IMU, 1000000, 0, -9.5
IMU, 1000000, 1, -8.5
GPS, 1100000, 1, 0, 0
GPS, 1900000, 3, 52.1234567, 12.34
IMU, 2000000, 0, -9.25
IMU, 3000000, 0, -9"""
FLASH_MAP = '[columns]\na = "IMU.AccZ"\nb = "IMU[1].AccZ"\nlat = "GPS.Lat"\nalt = "GPS[0].Alt"'


@pytest.mark.parametrize("content", [FLASH + b"\xa3\x95\x01\0\0", FLASH_TEXT.encode()], ids=["binary", "text"])
def test_dataflash_has_instances_and_multipliers(kalmanrt, content):
    Path("log").write_bytes(content)
    found, _ = converted(kalmanrt, "log", FLASH_MAP)
    assert (found["a"], found["b"]) == ([("1", -9.5), ("2", -9.25)], [("1", -8.5)])
    assert (found["lat"], found["alt"]) == ([("1.9", 52.1234567)], [("1.9", 12.34)])


def write_mdf(version="4.10"):
    times, file = np.array([0.5, 1.5, 2.5]), asammdf.MDF(version=version)
    more = {"invalidation_bits": np.array([False, True, False])} if version > "4" else {}
    speed = asammdf.Signal(
        np.array([10, 20, 30], np.uint8), times, "km/h", "Speed", conversion={"a": 0.5, "b": 1}, **more
    )
    file.append([speed, asammdf.Signal(times, times, name="Twice")])
    file.append([asammdf.Signal(-times, times + 0.25, name="Twice")])
    return file.save("log", overwrite=True).rename("log")


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_has_conversions_invalid_samples_and_names_that_repeat(kalmanrt, version):
    found, warned = converted(kalmanrt, write_mdf(version), '[columns]\nspeed = "Speed"\nother = "Twice@1"')
    assert found["speed"] == [("0.5", 6), *[("1.5", 11)] * (version < "4"), ("2.5", 16)] and "is in km/h" in warned
    assert found["other"][0] == ("0.75", -0.5)
    assert "'Twice@" in converted(kalmanrt, "log", '[columns]\nx = "Twice"', status=1)[1]


def write_frames(suffix):
    Path("car.dbc").write_text(DBC)
    frames = [
        (256, struct.pack("<Hh", 1000, -50)),
        (999, b"other"),
        (512, b"cut"),
        (256, struct.pack("<Hh", 65535, 70)),
    ]
    with can.Logger(f"frames{suffix}") as logger:
        for place, (identifier, data) in enumerate(frames):
            logger(can.Message(1.7e9 + place / 4, identifier, is_extended_id=False, data=data, channel=1))
    return Path(f"frames{suffix}").rename("log")


CAN_MAP = 'dbc = "car.dbc"\n[columns]\nv = "Chassis.wheel_speed"\nr = "yaw_rate"\nn = "Position.gps_north"'


@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".csv", ".trc", ".mf4"])
def test_a_can_log_is_decoded_by_its_dbc(kalmanrt, suffix):
    found, warned = converted(kalmanrt, write_frames(suffix), CAN_MAP)
    assert [value for _, value in found["v"] + found["r"]] == pytest.approx([36, -0.005, 0.007])
    assert float(found["r"][1][0]) - float(found["r"][0][0]) == pytest.approx(0.75, abs=1e-3)
    assert "the frame does not fit" in warned and "n gets no values" in warned


NMEA = "".join(
    [
        "A,,*11\r\n",
        gga("120000", ",", ",", 0),
        gga("235959.50"),
        sentence("GPRMC,235959.50,A,4807.038,N,01131.000,W,10.0,84.4,311223,,"),
        gga("235959.50", talker="GL"),
        gga("235959.75").replace("4807", "4808"),
        gga("000000.00", "0030.000,S", quality=0),
        gga("000000.25", "0030.000,S"),
        sentence("GPVTG,54.7,T,,M,5.5,N,10.2,K,A"),
        gga("000001.00")[:30],
    ]
)
NMEA_MAP = '[columns]\nlat = "GGA.latitude"\nlon = "GGA.longitude"\ncourse = "VTG.true_track"'


def test_nmea_passes_midnight_and_drops_what_is_bad(kalmanrt):
    Path("log").write_bytes(gzip.compress(NMEA.encode()))
    found, warned = converted(kalmanrt, "log", NMEA_MAP)
    assert datetime(2024, 1, 1, tzinfo=UTC).timestamp() == 1704067200
    assert found["lat"] == [("1704067199.5", pytest.approx(48.1173)), ("1704067200.25", -0.5)]
    assert found["lon"][0][1] == pytest.approx(-11 - 31 / 60) and found["course"] == [("1704067200.25", 54.7)]
    assert "line 6: the sentence has a wrong checksum" in warned and "line 10: the sentence is cut off" in warned


POS = {
    "dates": "%  GPST  latitude(deg) longitude(deg) height(m) Q\n2020/12/24 21:28:42.500 -0.5 90.0 10.0 1\n",
    "weeks": "%  GPST ,latitude(deg),longitude(deg),height(m),Q\n2137,422922.500,-0.5,90.0,10.0,1\n",
    "minutes": "%  UTC  latitude(d'\") longitude(d'\") height(m) Q\n"
    "2020/12/24 21:28:24.5 -0 30 00.0 90 00 00.0 10.0 1\n",
    "ecef": "%  JST  x-ecef(m) y-ecef(m) z-ecef(m) Q\n2020/12/25 06:28:24.5 0.0 6377905.7654 -55286.5376 1\n",
}


@pytest.mark.parametrize("form", POS)
def test_rtklib_has_four_forms_and_its_times_become_utc(kalmanrt, form):
    Path("log").write_text(f"% program : RTKPOST\n{POS[form]}2020/12/24 21:")
    found, warned = converted(kalmanrt, "log", '[columns]\nlat = "latitude(deg)"\nh = "height"')
    time = f"{datetime(2020, 12, 24, 21, 28, 24, 500000, UTC).timestamp()}"
    assert found["lat"] == [(time, pytest.approx(-0.5, abs=1e-7))] and "cut off" in warned
    assert found["h"][0][1] == pytest.approx(10, abs=0.01)


GPX = """<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x"><wpt lat="1" lon="1"/>
<trk><trkseg><trkpt lat="45.5" lon="30"><ele>211.5</ele><time>2020-12-18T07:15:50.25+01:00</time>
<extensions><x:speed>3.5</x:speed></extensions></trkpt>
<trkpt lat="45.6" lon="30"><time>2020-12-18T06:15:51Z</time></trkpt><trkpt lat="4"""
GPX_MAP = '[columns]\nlat = "lat"\nele = "ele"\nspeed = "speed"'


def test_gpx_has_zones_and_extensions_and_may_be_cut_off(kalmanrt):
    Path("log").write_text(GPX)
    found, warned = converted(kalmanrt, "log", GPX_MAP)
    assert found["lat"] == [("1608272150.25", 45.5), ("1608272151", 45.6)] and "cut off" in warned
    assert (found["ele"][0][1], found["speed"][0][1]) == (211.5, 3.5)


def test_a_folder_has_tables_with_and_without_headers(kalmanrt):
    Path("set/imu0").mkdir(parents=True)
    Path("set/imu0/data.csv").write_text(f"#timestamp [ns],a_RS_S_x [m s^-2]\n{START},1.5\n{START + 10**9},2.5\n")
    Path("set/wheel.txt").write_text("1700000000500 7\n1700000001000 8\n")
    Path("set/README.txt").write_text("Nothing but words.")
    moments = pd.to_datetime([START // 1000 + 10**5], unit="us", utc=True)
    pd.DataFrame({"stamp": moments, "p": [3.0]}).to_parquet("set/baro.parquet")
    found, _ = converted(kalmanrt, "set", '[columns]\na = "imu0/data.a_RS_S_x"\nw = "wheel.2"\np = "baro.p"')
    assert [time for time, _ in found["time"]] == [
        "1700000000.123456789",
        "1700000000.223456",
        "1700000000.5",
        "1700000001",
        "1700000001.123456789",
    ]
    assert [value for name in "awp" for _, value in found[name]] == [1.5, 2.5, 7, 8, 3]
    assert "README" not in kalmanrt("inspect", "set").out


def test_whole_numbers_for_times_are_suspect_until_a_unit_is_given(kalmanrt):
    Path("set").mkdir()
    Path("set/imu.csv").write_text("1,5\n11,6\n21,7\n")
    assert "read as seconds" in converted(kalmanrt, "set", '[columns]\na = "imu.2"')[1]
    found, warned = converted(kalmanrt, "set", '[columns]\na = "imu.2"', "--time-unit", "ms")
    assert found["a"][1] == ("0.011", 6) and "seconds" not in warned


def test_a_missing_library_names_the_extra(kalmanrt, monkeypatch):
    Path("log").write_bytes(ULOG)
    monkeypatch.setitem(sys.modules, "pyulog", None)
    monkeypatch.delitem(sys.modules, "kalmanrt_logs.recordings.ulog", raising=False)
    assert 'pip install "kalmanrt[logs]"' in kalmanrt("inspect", "log", status=1).err


SAMPLES = {
    "ros1": lambda: (write_bag("bag", MESSAGES[:9], "ros1").read_bytes(), BAG_MAP.rpartition("\n")[0]),
    "mcap": lambda: (next(write_bag("bag", MESSAGES[:9]).glob("*.mcap")).read_bytes(), BAG_MAP.rpartition("\n")[0]),
    "ulog": lambda: (ULOG, ULOG_MAP),
    "dataflash": lambda: (FLASH, FLASH_MAP),
    "dataflash text": lambda: (FLASH_TEXT.encode(), FLASH_MAP),
    "candump": lambda: (write_frames(".log").read_bytes(), CAN_MAP),
    "nmea": lambda: (NMEA.encode(), NMEA_MAP),
    "rtklib": lambda: (POS["minutes"].encode(), '[columns]\nh = "height"'),
    "gpx": lambda: (GPX.encode(), GPX_MAP),
    "table": lambda: (b"# a title\nt;a\ns;m\n1,5;2\n2,5;3\n", '[columns]\na = "a"'),
    "objects": lambda: (b'{"time": 1, "a": {"b": [2]}}\n{"time": 2}\n', '[columns]\na = "a.b[0]"'),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_recording_is_read_or_refused_with_a_message(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (whole, text), chance, read = SAMPLES[name](), random.Random(0), 0
    Path("map.toml").write_text(text)
    mapping, warn = load_map("map.toml"), lambda fact: None
    for trial in range(40):
        content = bytearray(whole[: chance.randrange(len(whole))] if trial % 4 == 3 else whole)
        for _ in range(trial % 4 if content else 0):
            content[chance.randrange(len(content))] = chance.choice([0, 255, *b"9,-.\n", chance.randrange(256)])
        (path := Path(f"damaged{trial}")).write_bytes(content)
        try:
            read += bool(list(merge(path, Request(mapping, LocalFrame(None, None, warn), warn)).cells()))
            listing(open_recording(path, Context(warn, dbc=mapping.dbc)))
        except LogError:
            pass
    assert read >= 10


@pytest.mark.parametrize("head", ["time,a,v\ns,-,km/h", "time,a,v\n,–,[km/h]", "time（s）,a,v（km/h）"])
def test_a_table_states_units_below_or_beside_its_names(kalmanrt, head):
    Path("set").mkdir()
    Path("set/car.csv").write_text(f"{head}\n0.5,1,36\n1.5,2,72\n")
    assert re.search(r"car\.v +km/h", kalmanrt("inspect", "set").out)
