"""`import kalmanrt` offers everything, and loads nothing that a device does not need."""

import subprocess
import sys

import pytest

import kalmanrt
import kalmanrt_export
import kalmanrt_models


def printed(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def test_its_functions_are_those_of_the_packages():
    assert kalmanrt.export is kalmanrt_export.export
    for name in ("simulate", "train", "smooth", "evaluate"):
        assert getattr(kalmanrt, name) is getattr(kalmanrt_models, name) and name in dir(kalmanrt)
    with pytest.raises(AttributeError, match="trian"):
        kalmanrt.trian  # noqa: B018


def test_it_loads_no_other_package():
    code = "import sys; from kalmanrt import *; print(*{name.split('.')[0] for name in sys.modules})"
    assert not {name for name in printed(code).split() if name.startswith(("kalmanrt_", "torch", "onnx"))}


@pytest.mark.parametrize("call", ["train('vehicle', {})", "simulate('vehicle')", "export('vehicle', 'unwritten.onnx')"])
def test_a_missing_extra_is_named(call):
    code = f"""
import sys; sys.modules["torch"] = None
import kalmanrt
try: kalmanrt.{call}
except kalmanrt.KalmanrtError as error: print(error)"""
    assert 'needs torch, which is not installed. Run: pip install "kalmanrt[train]"' in printed(code)
