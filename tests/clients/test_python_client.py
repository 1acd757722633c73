import socket

import numpy as np
import pytest

from kalmanrt_client import Client, ClientError, Reading, RefusedError
from tests.systems import CART, made_model


def test_the_client_gives_what_a_track_does(server):
    track = made_model(CART).track()
    with Client(server.stream_url("cart")) as client:
        assert client.describe()["filter"] == "ekf"
        values = {"place": np.float32(1.5), "mixed": np.nan, "push": None}
        assert client.step(values, np.float64(3)).mean == track.step(values, 3).mean.tolist()
        with pytest.raises(RefusedError, match="Did you mean 'place'"):
            client.step({"plac": 1})
        readings = [Reading({"place": step / 100}) for step in range(600)]
        expected = [track.step(*reading).covariance.tolist() for reading in readings]
        assert [estimate.covariance for estimate in client.step_many(readings)] == expected


def test_a_wrong_address_is_explained(server):
    with pytest.raises(ClientError, match="Did you mean 'cart'"):
        Client(server.stream_url("card"))
    with pytest.raises(ClientError, match="ws://HOST:PORT"):
        Client(f"http://{server.address}")
    with socket.socket() as closed, pytest.raises(ClientError, match="Cannot reach"):
        closed.bind(("127.0.0.1", 0))
        Client(f"ws://127.0.0.1:{closed.getsockname()[1]}/v1/models/cart/stream")
