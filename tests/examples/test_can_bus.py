from pathlib import Path

import can
import cantools
import numpy as np

from examples import can_bus
from kalmanrt import Model, bundled


def test_frames_on_a_virtual_bus_feed_a_track(capsys):
    model = Model.load(bundled.MODELS[-1])
    database = cantools.database.load_file(Path(can_bus.__file__).with_name("vehicle.dbc"))
    track, expected = model.track(), []
    options = {"channel": "test", "interface": "virtual", "preserve_timestamps": True}
    with can.Bus(**options) as sender, can.Bus(**options) as receiver:

        def send(identifier, data, time):
            sender.send(can.Message(time, identifier, is_extended_id=False, data=data))

        for step in range(20):
            time, fix = 1.7e9 + step / 2, {"gps_north": 5.0 * step, "gps_east": -2.5}
            wheel = None if step == 7 else 10.25
            send(512, database.encode_message(512, fix), time)
            send(256, database.encode_message(256, {"wheel_speed": wheel or "not available", "yaw_rate": 0.01}), time)
            send(999, b"other", time)
            expected += [track.step(fix, time).mean, track.step([None, None, wheel, 0.01], time).mean]
        send(512, b"cut", time)
        found = [estimate.mean for estimate in can_bus.estimates(model, database, iter(lambda: receiver.recv(0), None))]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert capsys.readouterr().err.startswith("Position at")
