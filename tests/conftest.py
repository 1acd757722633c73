import os
import re
import sys
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

from kalmanrt_cli.main import main
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from tests.systems import CART, ROBOT, made_model

torch.set_num_threads(1)
os.environ["KALMANRT_ENGINE"] = "onnxruntime"  # or each server would compile, and the user's cache would count
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")


class Result(NamedTuple):
    status: int
    out: str
    err: str
    engine: str  # the line that names it, which `err` is without


@pytest.fixture
def kalmanrt(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["kalmanrt", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        engine = "".join(re.findall(r"(?m)^\S+ runs on (?:onnxruntime|the native engine)\..*\n", err))
        result = Result(ending.value.code, out, err.replace(engine, ""), engine)
        assert status in (result.status, None), result.err
        return result

    return run


@pytest.fixture(scope="session")
def server():
    models = [made_model(CART, name="cart"), made_model(ROBOT, "adaptive", name="robot")]
    models.append(made_model(CART, "kalmannet2", name="gain"))
    with Server(create_app(models), port=0).in_background() as running:
        yield running
