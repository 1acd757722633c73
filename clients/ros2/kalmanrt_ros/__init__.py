"""`kalmanrt run`, where `ros2 run` and `ros2 launch` find it."""

import sys


def main() -> None:
    try:
        from kalmanrt_cli.main import main as command
    except ImportError:
        sys.exit(f"error: kalmanrt is not installed in {sys.executable}. See its docs/ros.md.")
    sys.argv.insert(1, "run")
    command()
