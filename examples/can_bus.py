"""Feed a track from a CAN bus. Each frame that carries some of the model's inputs is one reading.

    pip install python-can cantools
    python examples/can_bus.py car.onnx examples/vehicle.dbc --interface socketcan --channel can0

The DBC file's signals must have the model's names and units.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress

import can
from cantools.database import Database, DecodeError

from kalmanrt import Estimate, KalmanrtError, Model, ReadingError


def estimates(model: Model, database: Database, frames: Iterable[can.Message]) -> Iterator[Estimate]:
    messages = {
        (message.frame_id, message.is_extended_frame): message
        for message in database.messages
        if any(signal.name in model.inputs for signal in message.signals)
    }
    carried = {signal.name for message in messages.values() for signal in message.signals}
    if missing := [name for name in model.inputs if name not in carried]:
        raise KalmanrtError(f"The DBC file has no signal named {', '.join(missing)}.")
    track = model.track()
    for frame in frames:
        message = messages.get((frame.arbitration_id, frame.is_extended_id))
        if message is None or frame.is_error_frame or frame.is_remote_frame:
            continue
        try:
            signals = message.decode_simple(bytes(frame.data))
            # A value with a name, such as "not available", is an absent one.
            values = {name: v for name, v in signals.items() if name in model.inputs and isinstance(v, int | float)}
            yield track.step(values, frame.timestamp)
        except (DecodeError, ReadingError) as error:
            print(f"{message.name} at {frame.timestamp}: {error}", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("dbc")
    parser.add_argument("--interface", default="socketcan")
    parser.add_argument("--channel", default="can0")
    given = parser.parse_args()
    try:
        model, database = Model.load(given.model), Database()
        database.add_dbc_file(given.dbc)
        with can.Bus(given.channel, given.interface) as bus, suppress(KeyboardInterrupt):
            for estimate in estimates(model, database, bus):
                print(f"{estimate.time:.3f} {estimate}", flush=True)
    except (KalmanrtError, can.CanError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
