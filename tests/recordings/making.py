"""Small recordings in each format, written by the format's own library or by its specification."""

import csv
import functools
import io
import operator
import struct
from pathlib import Path

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START = 1_700_000_000_123_456_789  # ns
DBC = """VERSION ""
NS_ :
BS_:
BU_: BRAKES GPS
BO_ 256 Chassis: 4 BRAKES
 SG_ wheel_speed : 0|16@1+ (0.036,0) [0|0] "km/h" Vector__XXX
 SG_ yaw_rate : 16|16@1- (0.0001,0) [0|0] "rad/s" Vector__XXX
BO_ 512 Position: 8 GPS
 SG_ gps_north : 0|32@1- (0.01,0) [0|0] "m" Vector__XXX
 SG_ gps_east : 32|32@1- (0.01,0) [0|0] "m" Vector__XXX
VAL_ 256 wheel_speed 65535 "not available" ;
"""


def cells(text):
    """Each column's (time, value) as they are spelt, where it has a value."""
    rows = list(csv.DictReader(io.StringIO(text)))
    return {
        name: [(row.get("time"), float(row[name])) for row in rows if row[name]] for name in rows[0] if name != "track"
    }


def converted(kalmanrt, recording, text, *more, status=0):
    Path("map.toml").write_text(text)
    result = kalmanrt("convert", recording, "--map", "map.toml", *more, status=status)
    return (None if status else cells(result.out)), result.err


def filled(store, kind):
    def value(node):
        name, detail = node[0].name, node[1]
        if name == "NAME":
            return filled(store, detail)
        if name == "BASE":
            return "" if detail[0] == "string" else 0
        return np.zeros(detail[1], {"float64": float}.get(detail[0][1][0], np.uint8))

    return store.types[kind](**{name: value(node) for name, node in store.fielddefs[kind][1]})


def write_bag(path, messages, form="mcap", compressed=False):
    """Each message is (topic, type, when it is recorded, its stamp, its fields by path)."""
    store = get_typestore(Stores.ROS1_NOETIC if form == "ros1" else Stores.ROS2_JAZZY)
    if form == "ros1":
        writer, encode = rosbag1.Writer(path), store.serialize_ros1
        if compressed:
            writer.set_compression(writer.CompressionFormat.LZ4)
        writer.chunk_threshold = 4096
    else:
        plugin = rosbag2.StoragePlugin[form.upper()]
        writer, encode = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
        if compressed:
            writer.set_compression(rosbag2.CompressionMode.MESSAGE, rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, kind, recorded, stamp, fields in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            message = filled(store, kind)
            if stamp is not None:
                message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            for field, value in fields.items():
                *parents, last = field.split(".")
                setattr(functools.reduce(getattr, parents, message), last, value)
            writer.write(connections[topic], recorded, encode(message, kind))
    return Path(path)


def imu(time, rate, stamp=None):
    return (
        "/imu/data",
        "sensor_msgs/msg/Imu",
        time + 5000,
        time if stamp is None else stamp,
        {"angular_velocity.z": rate},
    )


def fix(time, latitude, longitude, status=0):
    fields = {"latitude": latitude, "longitude": longitude, "altitude": 30.0, "status.status": status}
    return "/fix", "sensor_msgs/msg/NavSatFix", time + 9000, time, fields


def odometry(time, speed):
    return "/odom", "nav_msgs/msg/Odometry", time + 7000, time, {"twist.twist.linear.x": speed}


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def gga(time, latitude="4807.038,N", longitude="01131.000,W", quality=1, talker="GP"):
    return sentence(f"{talker}GGA,{time},{latitude},{longitude},{quality},08,0.9,545.4,M,46.9,M,,")


def ulog(topics):
    """`topics` has, by (name, instance), the fields as `type name;` and their struct codes, and the rows."""

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x125\x01" + bytes(8), record("B", bytes(40))]
    formats = {name: fields for (name, _), (fields, _, _) in topics.items()}
    parts += [record("F", f"{name}:uint64_t timestamp;{fields}".encode()) for name, fields in formats.items()]
    for number, ((name, instance), (_, codes, rows)) in enumerate(topics.items()):
        parts.append(record("A", struct.pack("<BH", instance, number) + name.encode()))
        parts += [record("D", struct.pack(f"<HQ{codes}", number, *row)) for row in rows]
    return b"".join(parts)


def dataflash(kinds):
    """`kinds` has, by name, the format's letters, their struct codes, the columns, and the rows."""
    parts = []
    for number, (name, (letters, codes, columns, rows)) in enumerate(kinds.items(), 1):
        texts = name.encode(), letters.encode(), columns.encode()
        parts.append(b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, 3 + struct.calcsize(f"<{codes}"), *texts))
        parts += [b"\xa3\x95" + struct.pack(f"<B{codes}", number, *row) for row in rows]
    return b"".join(parts)
