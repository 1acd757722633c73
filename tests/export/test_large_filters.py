"""A covariance that stays a matrix, and the shortcuts in a model file, give what the scalars do."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest

import kalmanrt_export
from kalmanrt import ModelError
from kalmanrt.engines import shortcuts
from kalmanrt_export.model_file import export_onnx
from tests.systems import RADAR, ROBOT, SPINNER, chain, gappy_track, made_filter, model_bytes, model_of

CASES = {
    "ekf": (RADAR, "ekf"),
    "ukf": (ROBOT, "ukf"),
    "adaptive": (ROBOT, "adaptive"),
    "rkn": (ROBOT, "rkn"),
    "rotation": (SPINNER.replace("noise_std = 0.2", "noise_std = 0.2, gate = 2, delay = 0.05"), "ekf"),
    "float64": (f'precision = "float64"\n{ROBOT}', "ekf"),
}


def run(model, text):
    """With absent sensors, empty rows and a long step."""
    values, times = gappy_track(text)
    times[30:] += 8 * model.dt
    track = model.track()
    return [estimate for estimate in map(track.step, values, times) if estimate.started]


def assert_alike(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        scale = np.outer(theirs.std, theirs.std)
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=2e-3)
        np.testing.assert_allclose(ours.covariance / scale, theirs.covariance / scale, atol=3e-3)
        assert (ours.covariance == ours.covariance.T).all()


def with_shortcuts(content, text):
    model = onnx.load_from_string(content)
    metadata = {entry.key: entry.value for entry in model.metadata_props} | {shortcuts.KEY: text}
    onnx.helper.set_model_props(model, {key: value for key, value in metadata.items() if value})
    return model_of(model.SerializeToString())


@pytest.mark.parametrize("case", CASES)
def test_matrices_give_what_scalars_do_on_onnxruntime_and_in_c(tmp_path, case):
    text, kind = CASES[case]
    filter_ = made_filter(text, kind, settled=kind == "rkn")
    expected = run(with_shortcuts(export_onnx(filter_, keeps_matrices=False), None), text)
    (tmp_path / "m.onnx").write_bytes(content := export_onnx(filter_, keeps_matrices=True))
    assert "MatMul" in {node.op_type for node in onnx.load_from_string(content).graph.node}
    for model in (model_of(content), with_shortcuts(content, None)):
        assert_alike(run(model, text), expected)
    assert_alike(run(kalmanrt_export.export(tmp_path / "m.onnx", tmp_path / "m.so"), text), expected)


def test_the_file_grows_no_faster_than_the_covariance():
    small, large = (len(model_bytes(chain(states, 4))) for states in (12, 24))
    assert large < 4 * small and large < 300_000


@pytest.mark.parametrize("keeps_matrices", [False, True])
def test_a_batch_takes_a_shortcut_only_if_it_suits_every_track(keeps_matrices):
    model, nan = model_of(export_onnx(made_filter(ROBOT, "ekf"), keeps_matrices)), np.nan
    batch, tracks = model.batch(2), [model.track(), model.track()]
    full, empty = [1, 2, 3, 0.1], [nan, nan, nan, 0.1]
    steps = [(full, empty), (empty, empty), (full, full), (empty, full), (empty, empty), (full, full)]
    for rows, times in zip(steps, [*np.arange(5)[:, None] * [0.2, 0.2], [1, 9]], strict=True):
        expected = [track.step(row, time).mean for track, row, time in zip(tracks, rows, times, strict=True)]
        np.testing.assert_allclose(batch.step(rows, times).mean, expected, atol=1e-4)


def test_shortcuts_of_a_newer_format_are_ignored_and_damaged_ones_refused():
    content = model_bytes(ROBOT)
    assert_alike(run(with_shortcuts(content, '{"format": 3}'), ROBOT), run(model_of(content), ROBOT))
    own = json.loads(next(e.value for e in onnx.load_from_string(content).metadata_props if e.key == shortcuts.KEY))
    other = shortcuts.pack(shortcuts.Shortcuts(1.0, shortcuts.Graphs(*[model_bytes(RADAR)] * 3)))
    graphs = own["batch"]
    changes = {"batch": graphs | {"usual": graphs["usual"][:40]}}, {"single": graphs | {"blank": 1}}, {"single": []}
    for text in ("[", "[]", *(json.dumps(own | change) for change in changes), other):
        with pytest.raises(ModelError, match="damaged"):
            with_shortcuts(content, text)


def test_the_c_skips_the_update_of_an_absent_sensor(kalmanrt):
    Path("m.onnx").write_bytes(model_bytes(chain(15, 6)))
    kalmanrt("export", "m.onnx", "--format", "c", "-o", ".")
    step = Path("m.c").read_text().split("static bool advance")[1].split("static void read_out")[0]
    assert step.count("\n    if (") >= 6
