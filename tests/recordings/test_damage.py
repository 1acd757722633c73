"""Every format, cut off, padded with zeros, and with a hole: no wrong value, and one warning or one error."""

import gzip
import io
import struct
from pathlib import Path

import asammdf
import can
import numpy as np
import pandas as pd
import pytest
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter

from kalmanrt import bundled
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.ros_storage.opening import Storages
from tests.recordings import logger_mdf
from tests.recordings.making import DBC, START, cells, dataflash, gga, imu, ulog, write_bag

COUNT = 3000
VALUES = np.random.default_rng(0).integers(300, 30000, COUNT).tolist()
TIMES = [1 + k / 100 for k in range(COUNT)]


def bag(form, compressed=False):
    folder = write_bag("bag", [imu(START + k * 10**7, value + 0.1) for k, value in enumerate(VALUES)], form, compressed)
    return (folder if folder.is_file() else next(folder.glob("bag.*"))).read_bytes(), "/imu/data.angular_velocity.z"


def chunked_mcap(compression):
    _, field = bag("mcap")
    storage, file = Storages(Path("bag"), ""), io.BytesIO()
    writer, topic = McapWriter(file, chunk_size=30000, compression=compression), storage.topics["/imu/data"]
    writer.start("ros2")
    channel = writer.register_channel(
        "/imu/data", "cdr", writer.register_schema(topic.type, "ros2msg", topic.definition.encode())
    )
    for _, time, data in storage.messages(["/imu/data"], Losses("")):
        writer.add_message(channel, time, data, time)
    writer.finish()
    return file.getvalue(), field


def frames(suffix, **options):
    with can.Logger(f"frames{suffix}", **options) as logger:
        logger.max_container_size = 10000
        for time, value in zip(TIMES, VALUES, strict=True):
            logger(can.Message(1.7e9 + time, 256, is_extended_id=False, data=struct.pack("<Hh", 1, value), channel=1))
    return Path(f"frames{suffix}").read_bytes(), "Chassis.yaw_rate"


def mdf(version, compression=0):
    file = asammdf.MDF(version=version)
    file.append([asammdf.Signal(np.array(VALUES) + 0.1, np.array(TIMES), name="a")])
    return file.save("saved", compression=compression).read_bytes(), "a"


def lines(head, line, field, end=""):
    return (head + "".join(map(line, TIMES, VALUES)) + end).encode(), field


def table():
    return lines("time,a,b\n", "{:.2f},{},1.000\n".format, "a")


def clock(time, mark=""):
    return f"12{mark}00{mark}{time:05.2f}"


ROWS = [(round(time * 1e6), value + 0.1) for time, value in zip(TIMES, VALUES, strict=True)]
FORMATS = {
    "ros1": lambda: bag("ros1"),
    "ros1 lz4": lambda: bag("ros1", True),
    "mcap in one chunk": lambda: bag("mcap"),
    "mcap with checksums": lambda: chunked_mcap(CompressionType.NONE),
    "mcap zstd": lambda: chunked_mcap(CompressionType.ZSTD),
    "mcap lz4": lambda: chunked_mcap(CompressionType.LZ4),
    "sqlite": lambda: bag("sqlite3"),
    "ulog": lambda: (ulog({("baro", 0): ("double a;", "d", ROWS)}), "baro.a"),
    "dataflash": lambda: (dataflash({"BARO": ("Qd", "Qd", "TimeUS,A", ROWS)}), "BARO.A"),
    "dataflash text": lambda: lines(
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\nFMT, 1, 19, BARO, Qd, TimeUS,A\n",
        lambda time, value: f"BARO, {time * 1e6:.0f}, {value}\n",
        "BARO.A",
    ),
    **{
        f"can{suffix}": lambda suffix=suffix: frames(suffix)
        for suffix in (".log", ".asc", ".blf", ".csv", ".trc", ".mf4")
    },
    "plain blf": lambda: frames(".blf", compression_level=0),
    "mdf 3": lambda: mdf("3.30"),
    "mdf 4": lambda: mdf("4.10"),
    "mdf 4 compressed": lambda: mdf("4.10", 2),
    **{
        f"mdf of {names}, {state}": lambda names=names, state=state: (
            logger_mdf.signals(TIMES, np.add(VALUES, 0.1), names, state == "finished"),
            "a",
        )
        for names in ("a", "ab")
        for state in ("finished", "unfinished")
    },
    "mdf of a can logger": lambda: (
        logger_mdf.can_frames(TIMES, 256, [struct.pack("<Hh", 1, value) for value in VALUES]),
        "Chassis.yaw_rate",
    ),
    "nmea": lambda: lines("", lambda time, value: gga(clock(time), f"48{value / 1000:06.3f},N"), "GGA.latitude"),
    "rtklib": lambda: lines(
        "%  UTC  latitude(deg) longitude(deg) height(m) Q ns\n",
        lambda time, value: f"2020/12/24 {clock(time, ':')} 48.0 11.0 {value} 1 8\n",
        "height",
    ),
    "gpx": lambda: lines(
        "<gpx><trk><trkseg>",
        lambda t, value: f'<trkpt lat="1" lon="1"><ele>{value}</ele><time>2020-12-24T{clock(t, ":")}Z</time></trkpt>',
        "ele",
        "</trkseg></trk></gpx>",
    ),
    "csv": table,
    "csv.gz": lambda: (gzip.compress(table()[0]), "a"),
    "json lines": lambda: lines("", '{{"time": {:.2f}, "a": {}}}\n'.format, "a"),
    "parquet": lambda: (pd.DataFrame({"time": TIMES, "a": np.sqrt(VALUES)}).to_parquet(), "a"),
}
# These keep what describes their data at their end, or in one compressed block.
MAY_FAIL = {"mdf 3", "mdf 4", "mdf 4 compressed", "can.mf4", "parquet"}


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_what_is_sound_and_says_so(kalmanrt, name):
    (whole, field), _ = FORMATS[name](), Path("car.dbc").write_text(DBC)
    Path("map.toml").write_text(f'dbc = "car.dbc"\n[columns]\na = {{ field = "{field}", unit = "m" }}')

    def converted(content, status=0):
        Path("log").write_bytes(content)
        result = kalmanrt("convert", "log", "--map", "map.toml", status=status)
        return [] if result.status else cells(result.out)["a (m)"], result.err

    sound, said = converted(whole)
    assert len(sound) == COUNT and not said
    for shift in (1, 5, 11):
        cut, middle = len(whole) * 6 // 10 + shift, len(whole) // 2 + shift
        cut += 3 * (b"\n" in whole[cut - 1 : cut + 2])  # text that ends between two lines shows nothing
        damaged = (
            whole[:cut],
            whole[:cut].ljust(len(whole), b"\0"),
            whole[:middle] + bytes(4096) + whole[middle + 4096 :],
        )
        for kind, content in zip(("cut", "padded", "hole"), damaged, strict=True):
            found, said = converted(content, None if name in MAY_FAIL else 0)
            assert said.count("warning") < 2 > said.count("error") and any(
                word in said for word in ("cut off", "damaged", "zeros")
            ), (kind, said)
            assert set(found) <= set(sound), kind
            if name not in MAY_FAIL:
                is_resumed = kind == "hole" and name not in ("csv.gz", "mdf of a can logger")
                assert len(found) > COUNT * (0.7 if is_resumed else 0.35), (kind, said)


@pytest.mark.parametrize("seed", range(10))
def test_a_loggers_mdf_that_is_cut_and_holed_anywhere_gives_only_its_own_rows(kalmanrt, seed):
    """Whole numbers have many bytes that look like a record's id."""
    random, values = np.random.default_rng(seed), np.arange(600) / 64 + 2
    content = bytearray(logger_mdf.signals(values, -values, "abc", seed % 2))
    for start in random.integers(3000, len(content) - 1024, 2):
        content[start : start + 1024] = bytes(1024)
    Path("log").write_bytes(content[: -random.integers(1, 3000)])
    Path("map.toml").write_text('columns.a = "a"')
    result = kalmanrt("convert", "log", "--map", "map.toml")
    found = {(float(time), value) for time, value in cells(result.out)["a"]}
    assert found <= {*zip(values, -values, strict=True)} and len(found) > 400
    assert result.err.count("warning") == 1


def test_a_plain_log_with_a_hole_is_run_with_a_warning(kalmanrt):
    whole = bundled.DRIVE.read_bytes()
    Path("log").write_bytes(whole[:50000] + bytes(4096) + whole[54096:])
    result = kalmanrt("run", bundled.MODELS[0], "log")
    line = whole[:50000].count(b"\n") + 1
    assert f"line {line}: the file is damaged. Skipped: 4," in result.err
    assert result.out.count("\n") == whole.count(b"\n") - whole[50000:54096].count(b"\n") - 1


def test_a_bag_names_a_file_that_it_lacks(kalmanrt):
    bag("mcap")
    metadata = Path("bag/metadata.yaml")
    metadata.write_text(metadata.read_text().replace("  - bag.mcap", "  - bag.mcap\n  - bag_1.mcap"))
    assert "bag_1.mcap: the file is missing" in kalmanrt("inspect", "bag").err
