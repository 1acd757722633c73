"""Running ROS nodes where they reach nothing else: DDS finds its peers by multicast."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_ROS = Path(sys.prefix, "ros")
_SET_UP = 'ip link set lo up && mount -t tmpfs none /dev/shm && exec "$@"'


def isolated(*arguments: object, timeout: float = 120) -> subprocess.CompletedProcess[str]:
    """Python, in a network namespace of its own with only `lo`, and with the rclpy that `make test` installs."""
    packages = list((_ROS / "lib").glob("python*/site-packages"))
    added = {  # as a ROS installation's setup script would
        "PYTHONPATH": [*packages, Path(__file__).parents[1]],
        "LD_LIBRARY_PATH": [_ROS / "lib", *(folder for own in packages for folder in own.glob("ros_*.libs"))],
        "AMENT_PREFIX_PATH": [_ROS],
        "PATH": [Path("/usr/sbin")],
    }
    settings = {name: ":".join(filter(None, [os.getenv(name), *map(str, paths)])) for name, paths in added.items()}
    command = ["unshare", "-rnmpf", "--kill-child", "sh", "-c", _SET_UP, "sh", sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, timeout=timeout)


@cache
def can_isolate() -> bool:
    try:
        return isolated("-c", "import rclpy, nav_msgs.msg, sensor_msgs.msg").returncode == 0
    except OSError:
        return False


@contextmanager
def started(*arguments: object, **options: object) -> Iterator["subprocess.Popen[str]"]:
    """Another Python, from within the namespace."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **options) as process:  # type: ignore[call-overload]
        try:
            yield process
        finally:
            process.terminate()
            process.wait(30)
