"""Mistakes of shape in a system file, and its limits once vectors are written out."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmanrt import KalmanrtError
from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.schema import parse_system_file
from tests.systems import SPINNER


def equations(text):
    return Equations(parse_system_file(text, "test.toml"), "test.toml")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('rate = "gyro"', 'rate = "gyro + q"', "states.q.rate.*a vector of 3 and a rotation"),
        ('rate = "gyro"', 'rate = "[1, 2]"', "states.q.rate.*a vector of 3.*a vector of 2"),
        ('model = "q"', 'model = "gyro"', "observations.camera.model.*a rotation.*a vector of 3"),
        (")[0]", ")", "observations.dip.model.*a scalar.*a vector of 3"),
        (")[0]", ")[3]", r"observations.dip.model.*no part \[3\]"),
        ("yaw(q)", "yaw(gyro)", "outputs.yaw.*a rotation, not a vector of 3"),
        ("yaw(q)", "interp(level, [1, 0], [2, 3])", "outputs.yaw.*rising"),
        ("start_std = 0.1", "start_std = [1, 2, 3, 4]", "states.q.start_std.*a vector of 3.*a vector of 4"),
        ("start_std = 0.1", "min = 0", "states.q.*no `min`"),
        ("min = -9", "min = 1, max = 0", "states.level.*above"),
        ("size = 3", "size = 3, rotation = true", "controls.gyro.*only one"),
        ("states.level", "states.q_x", "q_x.*already used"),
        ("outputs.yaw", "outputs.level", "outputs.level.*already used"),
        ("yaw(q)", "norm(" + "rotate(q, " * 12 + "gyro" + ")" * 13, "outputs.yaw.*5000 terms"),
    ],
)
def test_a_mistake_names_its_key_and_the_shapes(old, new, expected):
    with pytest.raises(KalmanrtError, match=expected):
        equations(SPINNER.replace(old, new))


NAMES = "dot cross norm rotate unrotate compose euler roll pitch yaw min max clip sign interp sin hypot atan2"
EXPRESSIONS = st.recursive(
    st.sampled_from(["q", "gyro", "level", "0", "1", "[0, 1]", "[0, 0, 0, 0]", "[]", "gyro_x"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "*", "/", "**"]), inner)
        | st.builds("{}[{}]".format, inner, st.integers(-1, 3))
        | st.builds("{}({})".format, st.sampled_from(NAMES.split()), st.lists(inner, max_size=3).map(", ".join))
        | st.lists(inner, max_size=4).map(lambda entries: f"[{', '.join(entries)}]")
    ),
    max_leaves=5,
)


@given(EXPRESSIONS)
def test_any_expression_is_read_or_gets_one_message(expression):
    try:
        assert equations(SPINNER.replace("yaw(q)", expression)).outputs
    except KalmanrtError as error:
        assert "outputs.yaw" in str(error) and "\n" not in str(error)
