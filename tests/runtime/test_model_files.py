"""Model files that are not what they say."""

import json
import os
import subprocess
import sys

import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmanrt import Model, ModelError, bundled
from kalmanrt.engines.self_contained import has_external_data
from tests.systems import CART, model_bytes, model_of


@pytest.mark.parametrize("place", ["initializer", "attribute"])
def test_external_data_is_refused(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = onnx.load_from_string(model_bytes(CART))
    if place == "attribute":
        tensor = model.graph.initializer.pop()
        model.graph.node.insert(0, onnx.helper.make_node("Constant", [], [tensor.name], value=tensor))
    threshold = {"size_threshold": 0, "convert_attribute": True}
    onnx.save(model, "model.onnx", save_as_external_data=True, location="other", **threshold)
    with pytest.raises(ModelError, match="has external data"):
        Model.load("model.onnx")


@given(st.binary(max_size=40))
def test_any_bytes_are_walked_or_refused(content):
    try:
        assert has_external_data(content) in (True, False)
    except ValueError as error:
        assert "field" in str(error) or "number" in str(error)


WRONG = {
    "format": ["1", 0, 1.5, True],
    "name": [3, None],
    "dt": [0, -1, "0.5", float("nan"), 10**400],
    "precision": ["float64", "int8", 4],
    "covariance": ["no", False],
    "states": [[], "xv", [{"name": "x", "unit": "", "angle": False}] * 2, [{"name": 1, "unit": "", "angle": 0}] * 2],
    "state_layout": [[], {"size": 9, "mean": 50, "known": 2}, {"size": 9, "mean": 0, "known": -1}],
    "observation_std": [[1], [1, 1, 1], [1, -1], ["1", "1"], 3],
    "system": [{}],
}


@pytest.mark.parametrize("key", WRONG)
def test_wrong_metadata_gets_one_message(key):
    model = onnx.load_from_string(model_bytes(CART))
    fields = json.loads(model.metadata_props[0].value)
    for value in WRONG[key]:
        model.metadata_props[0].value = json.dumps(fields | {key: value})
        with pytest.raises(ModelError, match=r"^test (has|is) damaged"):
            model_of(model.SerializeToString())


@pytest.mark.parametrize(("given", "expected"), [({}, "1"), ({"ORT_DISABLE_TELEMETRY": "0"}, "0")])
def test_telemetry_is_off_before_onnxruntime_loads_unless_the_user_says(given, expected):
    code = f"""
import os, sys
tell = lambda: print(os.environ["ORT_DISABLE_TELEMETRY"])
sys.addaudithook(lambda event, args: event == "import" and args[0] == "onnxruntime" and tell())
import kalmanrt
kalmanrt.Model.load({str(bundled.MODELS[0])!r})
"""
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"} | given
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=environment).split() == [expected]
