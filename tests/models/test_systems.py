import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from kalmanrt import KalmanrtError
from kalmanrt.space import Quantity
from kalmanrt_models.systems.catalogue import BUILT_IN
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import Reading, load_system
from tests.systems import CART, ROBOT, SHARED, WALK, needs_shared, system

LORENZ = """
name = "lorenz"
dt = 0.02
motion = { rate_matrix = [[-10, 10, 0], ["28 - c", -1, 0], ["b", 0, "-8 / 3"]], taylor_order = 8, substeps = 1 }
states.a = { noise_std = 0.1 }
states.b = { noise_std = 0.1 }
states.c = { noise_std = 0.1 }
observations.seen = { model = "a", noise_std = 1 }
"""


def reading(made, dt, controls=()):
    ones = torch.ones(1, made.n)
    return Reading(0 * ones, ones, torch.tensor([list(controls)]), torch.tensor([[dt]]), *torch.zeros(2, 1, 0))


def with_model(expression):
    return WALK.replace('model = "level"', f"model = {expression!r}")


@pytest.mark.parametrize(
    "expression",
    [
        "sin(level) * cos(2 * level) + tan(level) - pi",
        "asin(level) + 2 * acos(level) + 3 * atan(level)",
        "atan2(level, -2) + atan2(-1, level) + atan2(-level, -level**2)",
        "sqrt(level) + exp(-level) / log(level) + abs(level - 3) * tanh(level)",
        "hypot(level, 2 * level, 1) ** 3 + level**-2 + 2**level + level**1.7 + level**0.5 + level**level",
        "-(+level) * dt - 1e-3 / (1 + level)",
    ],
)
def test_expressions_and_their_slopes_match_python(expression):
    def exact(level):
        return eval(expression, {**vars(math), "level": level, "dt": 1.0})

    made = system(with_model(expression))
    value, slope = made.sensors(torch.tensor([[0.4]]), made.context(reading(made, 1.0)), True)
    assert value.item() == pytest.approx(exact(0.4), rel=1e-5)
    assert slope.item() == pytest.approx((exact(0.4 + 1e-6) - exact(0.4 - 1e-6)) / 2e-6, rel=1e-4)


def test_names_that_sympy_has_its_own_use_for_are_the_users():
    made = system("constants = { E = 2, I = 3, S = 5, beta = 7, gamma = 11 }" + with_model("E*I*S*beta*gamma*level"))
    assert made.observe(torch.ones(1, 1), made.context(reading(made, 1.0))).item() == 2310


def test_a_rate_is_integrated_to_fourth_order():
    def error(substeps):
        made = system(f"motion.substeps = {substeps}" + WALK.replace('next = "level"', 'rate = "-level**2"'))
        return abs(made.move(torch.ones(1, 1), made.context(reading(made, 1.0))).item() - 0.5)

    assert error(8) < 1e-5 < error(1) < 0.02


def test_a_rate_matrix_gives_the_matrix_exponential():
    made, point = system(LORENZ), np.array([1.0, -4.0, 20.0])
    matrix = np.array([[-10, 10, 0], [28 - point[2], -1, 0], [point[1], 0, -8 / 3]])
    moved = made.move(torch.tensor(point[None]).float(), made.context(reading(made, 0.03)))
    np.testing.assert_allclose(moved[0], scipy.linalg.expm(0.03 * matrix) @ point, rtol=1e-5)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("text", [ROBOT, LORENZ])
def test_the_transition_matches_autograd(text, substeps):
    made = system(
        text.replace("substeps = 1", f"substeps = {substeps}")
        if "substeps" in text
        else f"motion.substeps = {substeps}{text}"
    )
    now, point = reading(made, 0.1, [0.3] * len(made.controls)), torch.tensor([1.0, -2.0, 0.7])
    expected = torch.autograd.functional.jacobian(lambda x: made.move(x[None], made.context(now))[0], point)
    torch.testing.assert_close(made.predict(point[None], now).transition[0], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("entry", "expected"), [('"0.1 * dt**2"', 0.9), ("0.1", 0.3)])
def test_a_full_noise_covariance_follows_the_step(entry, expected):
    made = system(f"motion.noise_covariance = [[{entry}]]" + WALK.replace(", noise_std = 0.3", ""))
    assert made.predict(torch.zeros(1, 1), reading(made, 3.0)).noise.item() == pytest.approx(expected)


@given(st.floats(-50, 50))
def test_wrapping_keeps_the_direction_and_leaves_other_elements(angle):
    wrapped, other = (
        Space([Quantity("a", angle=True), Quantity("b")])
        .tidied(torch.tensor([angle, angle], dtype=torch.float64))
        .tolist()
    )
    assert -math.pi - 1e-12 < wrapped <= math.pi + 1e-12 and other == angle
    assert (math.sin(wrapped), math.cos(wrapped)) == pytest.approx((math.sin(angle), math.cos(angle)), abs=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("noise_std = 0.1", "nois_std = 0.1", "states.x.nois_std: unknown key. Did you mean 'noise_std'"),
        ("controls", "control", "control: unknown key. Did you mean 'controls'"),
        ("dt = 0.5", "dt = 0.5\nconstants.k = { value = 1, lern = true }", "constants.k.lern.*'learn'"),
        ("dt = 0.5", "dt = 0.5\nmotion.substep = 2", "motion.substep.*'substeps'"),
        ("dt * push", "dt * psh", "states.v.next: unknown name 'psh'. Did you mean 'push'"),
        ('model = "x"', 'model = "sine(x)"', "observations.place.model: unknown function 'sine'.*'sin'"),
        ('model = "x"', 'model = "x ^ 2"', r"with \*\*"),
        ('model = "x"', 'model = "x +"', "observations.place.model: cannot read"),
        ('model = "x"', 'model = "x / (v - v)"', "divides by zero"),
        ('model = "x"', 'model = "x * 9**9**9**9"', "not a finite"),
        ('model = "x"', 'model = "x * sqrt(-1)"', "not a finite"),
        ('model = "x"', 'model = "atan2(x)"', "atan2 takes 2"),
        ('model = "x"', 'model = "mixed"', "but not 'mixed'"),
        ('model = "x", ', "", "observations.place.model: this key is missing"),
        ("start = 1.0", 'start = "v"', "states.x.start.*but not 'v'"),
        ("observations.place", "observations.x", "already used in states"),
        ("observations.place", "observations.time", "reserved"),
        ("observations.place", 'observations."a b"', "letters, digits"),
        ("dt = 0.5", "dt = 0", "dt: should be greater than 0"),
        ("dt = 0.5", "dt = nan", "dt: should be a finite"),
        ("dt = 0.5", "dt = ", "not valid TOML.*line 3"),
        ("dt = 0.5", "dt = 0.5\nformat = 4", "Upgrade"),
        ("noise_std = 0.7", "noise_std = -0.7", "observations.place.noise_std: should be between"),
        ('next = "v + dt * push"', 'next = "v", rate = "push"', "states.v: give only one of"),
        (", noise_std = 0.2", "", "states.v: give exactly one of `noise_std`"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(old, new, expected):
    with pytest.raises(KalmanrtError, match=f"^test.toml: .*{expected}"):
        system(CART.replace(old, new))


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [("[[1, 2], [0, 1]]", "symmetric"), ("[[1, 2], [2, 1]]", "semi-definite"), ("[[1]]", "2 rows")],
)
def test_a_noise_covariance_must_be_one(matrix, expected):
    text = CART.replace(", noise_std = 0.1", "").replace(", noise_std = 0.2", "")
    with pytest.raises(KalmanrtError, match=expected):
        system(f"motion.noise_covariance = {matrix}{text}")


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "__import__('os').mkdir({!r})", "[open({!r}, 'w') for _ in 'a']"])
def test_an_expression_runs_no_code(code, tmp_path):
    with pytest.raises(KalmanrtError):
        system(with_model(code.format(str(tmp_path / "mark"))))
    assert not (tmp_path / "mark").exists()


def test_definitions_cannot_grow_without_bound():
    chain = "".join(f'definitions.d{k + 1} = "sin(d{k}) + cos(d{k})"\n' for k in range(60))
    with pytest.raises(KalmanrtError, match="more than 5000 terms"):
        system(f'definitions.d0 = "level"\n{chain}{WALK}')


_PIECES = ["level", "dt", "0", "2", "1e308", "-", "+", "*", "/", "**", "(", ")", ",", "sqrt(", "log(", ".", "[", "j"]


@given(st.lists(st.sampled_from(_PIECES), max_size=12).map(" ".join))
def test_any_expression_loads_or_gets_a_message(expression):
    try:
        assert system(with_model(expression)).n == 1
    except KalmanrtError as error:
        assert "observations.gauge.model" in str(error)


_TREES = st.recursive(
    st.sampled_from(["level", "dt", "pi", "2", "0.5", "3e-2"]),
    lambda parts: (
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "atan", "tanh", "abs", "-"]), parts)
        | st.builds("{}(1 + ({})**2)".format, st.sampled_from(["sqrt", "log", "1 / ", "2**-"]), parts)
        | st.builds("{}({}, 2 + sin({}))".format, st.sampled_from(["atan2", "hypot"]), parts, parts)
    ),
    max_leaves=8,
)


@given(_TREES, st.sampled_from([-1.37, 0.61]))
def test_any_sound_expression_has_pythons_value_and_slope(expression, level):
    def python(x):
        return eval(expression, vars(math) | {"level": x, "dt": 1.0})

    made = system('precision = "float64"\n' + with_model(expression))
    value, slope = made.sensors(torch.tensor([[level]], dtype=torch.float64), torch.ones(1, 1).double(), True)
    assert value.item() == pytest.approx(python(level), rel=1e-9, abs=1e-9)
    assert slope.item() == pytest.approx((python(level + 1e-6) - python(level - 1e-6)) / 2e-6, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_file_as_notepad_saves_it(tmp_path, encoding, end):
    text = "# Größe\n" + CART.replace('"m"', '"µm"')
    (tmp_path / "cart.toml").write_bytes(text.replace("\n", end).encode(encoding))
    assert load_system(tmp_path / "cart.toml").text == text


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_system_has_its_own_name(name):
    assert load_system(name).name == name


@needs_shared
def test_the_example_systems_load():
    assert len([load_system(path) for path in SHARED.glob("**/system.toml")]) == 8
