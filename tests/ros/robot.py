"""A robot's bag, whose true path is known in closed form: a circle of 5 m, at 1 m/s, with the IMU on its side."""

import numpy as np
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from tests.recordings.making import START, filled, write_bag

FIRST_YAW, RATE = 2.0, 0.2
BRACKET, CHIP = Rotation.from_euler("z", -90, degrees=True), Rotation.from_euler("x", 90, degrees=True)


def place(seconds):
    yaws = np.array([FIRST_YAW + RATE * seconds, FIRST_YAW])
    return np.array([np.sin(yaws) @ [1, -1], np.cos(yaws) @ [-1, 1]]) / RATE


def _parts(path, values, names="xyz"):
    return {f"{path}.{name}": float(value) for name, value in zip(names, values, strict=True)}


def _transform(parent, child, turn):
    stamped = filled(get_typestore(Stores.ROS2_JAZZY), "geometry_msgs/msg/TransformStamped")
    stamped.header.frame_id, stamped.child_frame_id, q = parent, child, stamped.transform.rotation
    q.x, q.y, q.z, q.w = turn.as_quat()
    return stamped


def messages(seconds, has_gps=False):
    mount = BRACKET * CHIP
    for k in range(round(20 * seconds) + 1):
        time, turn = START + k * 5 * 10**7, Rotation.from_euler("z", FIRST_YAW + RATE * k / 20)
        imu = _parts("orientation", (turn * mount).as_quat(), "xyzw") | {"header.frame_id": "imu"}
        imu |= _parts("angular_velocity", mount.inv().apply([0, 0, RATE]))
        imu |= _parts("linear_acceleration", mount.inv().apply([0, RATE, 9.81]))
        yield "/imu", "sensor_msgs/msg/Imu", time, time, imu | {"orientation_covariance": 1e-3 * np.eye(3).ravel()}
        wheels = {"twist.twist.linear.x": 1.0, "twist.twist.angular.z": RATE, "child_frame_id": "base_link"}
        yield "/odom", "nav_msgs/msg/Odometry", time + 10**6, time + 10**6, wheels
        if has_gps and k % 10 == 0:
            east, north = place(k / 20)
            fix = {"latitude": north / 110574.3, "longitude": 11 + east / 111319.5, "status.status": 0}
            yield "/fix", "sensor_msgs/msg/NavSatFix", time + 2 * 10**6, time + 2 * 10**6, fix


def robot_bag(path, seconds, has_gps=False):
    transforms = [_transform("base_link", "bracket", BRACKET), _transform("bracket", "imu", CHIP)]
    mounts = "/tf_static", "tf2_msgs/msg/TFMessage", START, None, {"transforms": transforms}
    return write_bag(path, [mounts, *messages(seconds, has_gps)])
