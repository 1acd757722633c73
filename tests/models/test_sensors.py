"""What real sensors do, as a system file says it: against a NumPy filter, on onnxruntime and in C."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import sympy
import torch

import kalmanrt as front_door
from kalmanrt import KalmanrtError, ReadingError
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import TORCH, CompiledEngine
from kalmanrt_models.systems.catalogue import system_text
from kalmanrt_models.systems.expressions import parse
from kalmanrt_models.systems.function import Function, state_tangents
from kalmanrt_models.systems.program import Program
from kalmanrt_models.training.data import read_rows
from tests.systems import FILTERS, made_model, read_columns, system

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
CASES = Path(__file__).parents[3] / "shared/cases/systems"
P0 = np.array([[4, 1.5, 0.5], [1.5, 2, -0.3], [0.5, -0.3, 1]])
FIXED = np.array([[0.5, 0.3], [0.3, 0.4]])
ROVER = f"""name = "rover"
dt = 0.1
start_covariance = {P0.tolist()}
controls.push = {{ when = "abs(push) < 5" }}
controls.r = {{ parts = ["aa", "ab", "ac", "bb", "bc", "cc"] }}
states.a = {{ next = "a + dt * b", noise_std = 0.05 }}
states.b = {{ next = "b + dt * where(average(push, 0.5) > 0, push, 0.5 * push)", noise_std = 0.1 }}
states.c = {{ next = "c", noise_std = 0.1 }}
[observations]
still = {{ value = 0, model = "b", noise_std = 0.3, when = "-0.4 <= average(pair_y, 0.3) < 0.4 and abs(push) < 1" }}
[observations.fix]
size = 3
model = "[a, b, c + a]"
held = true
noise_covariance = [["aa", "ab", "ac"], ["ab", "bb", "bc"], ["ac", "bc", "cc"]]
[observations.pair]
size = 2
model = "[b, c]"
noise_covariance = {FIXED.tolist()}
when = ["pair_x != -1", "c > 0 or not pair_x < 0.5"]
"""
SPOT = """name = "spot"
dt = 1
states.p = { size = 2, rate = 0, noise_std = 0.1 }
[observations.y]
size = 2
model = "p"
"""
H = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1], [0, 1, 0]])


def rover_rows(seed, count=150):
    """Rows of fix, pair, push and the covariance, with repeats, codes, spikes, gaps and wrong covariances."""
    random, rows = np.random.default_rng(seed), []
    for _ in range(count):
        root = random.normal(size=(3, 3))
        noise = root @ root.T + 0.2 * np.eye(3)
        fault = random.random()
        noise[0, 1] = 9 * noise.max() if fault < 0.1 else noise[0, 1]
        noise[2, 2] = -1 if fault > 0.85 else noise[2, 2]
        row = np.r_[random.normal(size=6) * 0.7, noise[np.triu_indices(3)]]
        row[:3] = rows[-1][:3] if rows and random.random() < 0.4 else row[:3]
        row[3], row[5] = -1 if random.random() < 0.2 else row[3], 99 if random.random() < 0.1 else row[5]
        row[:6][random.random(6) < 0.15] = np.nan
        rows.append(row)
    return np.float32(rows).astype(float), np.cumsum(random.choice([0.05, 0.1, 0.12], count))


def by_numpy(rows, times):
    """The joint update. Gives the means, the covariances and the transitions."""
    x, P, found = np.zeros(3), P0, []
    push, latest_y, repeated, averages = math.nan, math.nan, np.full(3, math.nan), [math.nan, math.nan]

    def averaged(old, value, dt, seconds):
        return value if math.isnan(old) else old + -math.expm1(-dt / seconds) * (value - old)

    for row, dt in zip(rows, np.diff(times, prepend=times[0] - 0.1), strict=True):
        y, given, R = np.r_[row[:5], 0], push if math.isnan(row[5]) else row[5], np.diag([0.0] * 5 + [0.09])
        R[np.triu_indices(3)], R[3:5, 3:5] = row[6:], FIXED
        R = np.triu(R) + np.triu(R, 1).T
        push, latest_y = row[5] if abs(row[5]) < 5 else push, latest_y if math.isnan(y[4]) else y[4]
        averages = [averaged(averages[0], push, dt, 0.5), averaged(averages[1], latest_y, dt, 0.3)]
        F = np.array([[1, dt, 0], [0, 1, 0], [0, 0, 1]])
        x = F @ x + [0, dt * np.nan_to_num(push) * (1 if averages[0] > 0 else 0.5), 0]
        P = F @ P @ F.T + np.diag([0.05, 0.1, 0.1]) ** 2 * dt / 0.1
        prior, seen = (x, P, F), ~np.isnan(y)
        is_fresh = (y[:3] != repeated)[seen[:3]].any()
        repeated = np.where(seen[:3], y[:3], repeated)
        seen[:3] &= is_fresh and np.linalg.eigvalsh(R[:3, :3][seen[:3]][:, seen[:3]]).min() > 0
        seen[3:] &= [y[3] != -1, x[2] > 0 or not y[3] < 0.5, -0.4 <= averages[1] < 0.4 and abs(given) < 1]
        gain = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + R[seen][:, seen])
        x, P = x + gain @ (y - H @ x)[seen], P - gain @ H[seen] @ P
        found.append((x, P, *prior))
    return [np.array(part) for part in zip(*found, strict=True)]


def as_log(rows, times):
    return {"time": times, **dict(zip(system(ROVER).input_names, rows.T, strict=True))}


@pytest.fixture(scope="module")
def rover(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rover") / "rover.toml").write_text(ROVER)
    return path


@pytest.fixture(scope="module", params=[".onnx", pytest.param(".so", marks=needs_cc), "ukf"])
def rover_model(rover, request):
    return (
        made_model(ROVER, "ukf")
        if request.param == "ukf"
        else front_door.export(rover, rover.with_suffix(request.param))
    )


@pytest.mark.parametrize("seed", range(5))
def test_full_covariances_conditions_and_absent_parts_are_those_of_a_numpy_filter(rover_model, seed):
    rows, times = rover_rows(seed)
    track, (means, covariances, *_) = rover_model.track(), by_numpy(rows, times)
    found = [track.step(row, time) for row, time in zip(rows, times, strict=True)]
    assert np.array([estimate.mean for estimate in found]) == pytest.approx(means, abs=2e-4)
    assert np.array([estimate.covariance for estimate in found]) == pytest.approx(covariances, abs=2e-4)


@pytest.mark.filterwarnings("ignore")
def test_the_smoother_has_them_too(rover):
    means, covariances, priors, prior_covariances, transitions = by_numpy(*(given := rover_rows(0)))
    for k in reversed(range(len(means) - 1)):
        gain = covariances[k] @ transitions[k + 1].T @ np.linalg.inv(prior_covariances[k + 1])
        means[k] += gain @ (means[k + 1] - priors[k + 1])
    found = front_door.smooth(rover, as_log(*given))
    assert np.column_stack([found[name] for name in "abc"]) == pytest.approx(means, abs=5e-4)


@needs_cc
@pytest.mark.parametrize("kind", ["adaptive", "rkn"])
def test_an_untrained_network_is_that_filter_on_both_engines_of_training(kind):
    filter_, given, gradients = build_filter(kind, system(ROVER)), rover_rows(1, 40), []
    rows = read_rows(filter_, [Log({**as_log(*given), "a": np.zeros(40)}, FlatFilter(filter_).describe())])
    for engine in (TORCH, CompiledEngine()):
        start = Belief(torch.zeros(1, 3), filter_.system.noises.start_covariance()[None])
        means = filter_.run(rows.reading(np.arange(40)[:, None]), start, engine).mean[:, 0]
        assert means.detach().numpy() == pytest.approx(by_numpy(*given)[0], abs=2e-3)
        gradients.append(torch.autograd.grad(means.square().sum(), filter_.system.noises.log_observation_scale)[0])
    assert gradients[0].all() and gradients[0].tolist() == pytest.approx(gradients[1].tolist(), rel=1e-3)


def test_a_wrong_covariance_gets_one_warning_and_what_was_left_out_has_no_innovation(rover, kalmanrt):
    rows, times = rover_rows(2, 8)
    rows[:, :3], rows[:, 6:] = np.array([1, 1, 2, 3, 3, 4, 5, 6])[:, None], [1, 0.5, 0, 1, 0, 1]
    rows[5, 7] = 2
    np.savetxt("log.csv", np.c_[times, rows], delimiter=",", header=",".join(as_log(rows, times)), comments="")
    kalmanrt("export", rover, "-o", "m.onnx")
    result = kalmanrt("run", "m.onnx", "log.csv", "--diagnostics")
    assert result.err.count("left out") == 1 and "1 of 8 readings of fix_x, fix_y, fix_z" in result.err
    assert np.flatnonzero(np.isnan(read_columns(result.out.replace("True", "1"))["fix_y_innovation"])).tolist() == [
        1,
        4,
        5,
    ]


def test_a_simulated_sensor_has_its_covariance_and_training_finds_its_size(tmp_path):
    text = SPOT + f"noise_covariance = {FIXED.tolist()}"
    (tmp_path / "s.toml").write_text(text)
    log = front_door.simulate(tmp_path / "s.toml", tracks=50, steps=100)
    assert np.cov(log["y_x"] - log["p_x"], log["y_y"] - log["p_y"]) == pytest.approx(FIXED, abs=0.03)
    (tmp_path / "s.toml").write_text(text.replace(str(FIXED.tolist()), str((9 * FIXED).tolist())))
    trained = front_door.train(tmp_path / "s.toml", {k: log[k] for k in ("track", "y_x", "y_y")}, filter="ekf")
    assert trained.filter.system.noises.observation_std().square().tolist() == pytest.approx(np.diag(FIXED), rel=0.1)


@pytest.mark.parametrize("kind", [*FILTERS])
def test_each_filter_trains_and_exports_with_averages_and_conditions(kind, tmp_path):
    text = """name = "lagging"
dt = 0.1
controls.push = { when = "push < 2" }
constants.gain = { value = 1, learn = true }
states.v = { next = "0.9 * v + gain * dt * average(push, 0.3)", noise_std = 0.05 }
observations.y = { model = "v", noise_std = 0.2, held = true, when = "y > -1 and v < 1" }
"""
    (path := tmp_path / "s.toml").write_text(text)
    log, (name, settings) = front_door.simulate(path, tracks=20, steps=40), FILTERS[kind]
    trained = front_door.train(path, log, filter=name, settings=settings, updates=12, warn=lambda _: None)
    assert np.std(front_door.export(trained, tmp_path / "m.onnx").run(log)["v"] - log["v"]) < 0.5 * np.std(log["v"])


def test_a_joint_gate_goes_by_the_full_covariance():
    text = SPOT.replace("noise_std = 0.1", "start_std = 0.01, noise_std = 0")
    text += "noise_covariance = [[1, 0.99], [0.99, 1]]\ngate = { sigmas = 4, joint = true }"
    along, across = (made_model(text).track().step(y).mean for y in ([2, 2], [1, -1]))
    assert along.all() and not across.any()


@pytest.mark.parametrize("suffix", [".onnx", pytest.param(".so", marks=needs_cc)])
def test_a_wild_value_of_a_held_sensor_is_still_refused(tmp_path, suffix):
    (tmp_path / "s.toml").write_text(SPOT + "noise_std = 1\nheld = true")
    track = front_door.export(tmp_path / "s.toml", tmp_path / f"s{suffix}").track()
    track.step([1, 1])
    with pytest.raises(ReadingError, match="wild"):
        track.step([1, 1e9])


@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("sinc(x)", lambda x: torch.sinc(x / math.pi)),
        ("where(x > 0, sqrt(x) + log(x), 1e9)", lambda x: x.sqrt() + x.log() if x > 0 else 1e9 + 0 * x),
        ("where(x != 0, 1 / x, x)", lambda x: 1 / x if x else x),
        (
            "where(x < 10, exp(x), x) + (0 <= x < 1 or x == -3)",
            lambda x: (x.exp() if x < 10 else x) + bool(0 <= x < 1 or x == -3),
        ),
        ("x * (x > 0 and log(x) > 0) + (not x)", lambda x: x * bool(x > 1) + (not x)),
        ("(1 - cos(x)) * 1e6", lambda x: (1 - x.cos()) * 1e6),
    ],
)
def test_an_expression_and_its_slope_are_right_where_the_other_side_has_no_value(expression, function):
    equations = system(f'name = "s"\ndt = 1\nstates.x = {{ next = "{expression}", noise_std = 1 }}').equations
    program = Function(equations, equations.next, state_tangents(equations)).float()
    for point in (-3, -0.51, 0, 1e-3, 0.49, 1, 200):
        x = torch.tensor(point, dtype=torch.float64, requires_grad=True)
        wanted = (value := function(x)).item(), torch.autograd.grad(value, x)[0].item()
        found = program(x.detach().float().view(1, 1), torch.ones(1, 1), True)
        assert [part.item() for part in found] == pytest.approx(wanted, rel=2e-5, abs=1e-6)


def random_condition(random, depth):
    """Its text is Python too."""
    if not depth or random.random() < 0.15:
        return str(random.choice(["x", "y", "0", "1", "-0.5", "x - y", "x * y"]))
    a, b, c = (f"({random_condition(random, depth - 1)})" for _ in range(3))
    sign = random.choice(["<", "<=", ">", ">=", "==", "!="])
    forms = [f"{a} {sign} {b}", f"{a} < {b} <= {c}", f"not {a}", f"not not ({a} and {b})", f"not ({a} or {b})"]
    return random.choice(
        [*forms, f"where({a}, {b}, {c})", f"{a} + {b}", f"where({a} != 0, {b} / ({a} + x * x + 9), 2)"]
    )


def test_random_conditions_are_pythons():
    random, names = np.random.default_rng(0), {name: sympy.Symbol(name) for name in "xy"}
    points = torch.cartesian_prod(*[torch.tensor([-0.5, 0, 1, 2.0], dtype=torch.float64)] * 2)
    for text in (random_condition(random, 3) for _ in range(150)):
        (found,) = Program([*names.values()], [], [[parse(text, names)]])(points, points[:, :0])
        wanted = [eval(text, {"x": x, "y": y, "where": lambda c, a, b: a if c else b}) for x, y in points.tolist()]
        assert found.flatten().tolist() == pytest.approx(np.array(wanted, float)), text


@pytest.mark.parametrize("more", ["", 'observations.rail = { value = 0, model = "0 * x", noise_std = 1 }'])
def test_a_system_with_no_sensor_reckons_trains_and_goes_to_c(kalmanrt, more):
    Path("s.toml").write_text(
        'name = "s"\ndt = 0.1\ncontrols.speed.noise_std = 0.5\nstates.x = { rate = "speed", start_std = 0 }\n' + more
    )
    Path("log.csv").write_text("speed\n" + "2\n" * 100)
    for path in ["m.onnx", *["m.so"] * bool(shutil.which("cc"))]:
        kalmanrt("export", "s.toml", "-o", path)
        found = read_columns(kalmanrt("run", path, "log.csv").out)
        assert (found["x"][-1], found["x_std"][-1]) == pytest.approx((20, 0.5), rel=1e-4)
    kalmanrt("simulate", "s.toml", "--tracks", 30, "--steps", 50, "-o", "log.csv")
    kalmanrt("train", "s.toml", "log.csv", "--updates", 20, "-o", "c")
    kalmanrt("export", "c", "-o", "m.onnx")
    assert "RMSE x" in kalmanrt("evaluate", "m.onnx", "--log", "log.csv", "--report", "r.html").out
    assert len(read_columns(kalmanrt("smooth", "c", "log.csv").out)["x"]) == 1500


def test_a_log_that_repeats_its_fixes_is_noticed_and_a_parked_or_a_coarse_sensor_is_not(kalmanrt):
    text = 'name = "s"\ndt = 1\nstates.x = { rate = 0, noise_std = 1 }\nobservations.y = { model = "x", noise_std = 1 }'
    fixes = np.random.default_rng(0).normal(size=60)
    logs = {"held": fixes.repeat(2), "parked": np.r_[np.zeros(300), fixes], "coarse": np.arange(300) // 10 / 100}
    for name, values in logs.items():
        np.savetxt(f"{name}.csv", values, header="y", comments="")
    for extra, expected in (("", ["held"]), (", held = true", [])):
        Path("s.toml").write_text(text.removesuffix(" }") + extra + " }")
        kalmanrt("export", "s.toml", "-o", "m.onnx")
        assert [name for name in logs if "`held = true`" in kalmanrt("run", "m.onnx", f"{name}.csv").err] == expected
        for command in (
            ("evaluate", "m.onnx", "--log", "held.csv"),
            ("train", "s.toml", "held.csv", "--updates", 2, "-o", "c"),
        ):
            assert kalmanrt(*command).err.count("`held = true`") == len(expected)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("abs(push) < 5", "push < b", "controls.push.when: it cannot read 'b'"),
        ("abs(push) < 5", "push > 1 & push < 2", "`and` and `or`"),
        ("average(push, 0.5)", "average(b, 0.5)", "average may read .* not 'b'"),
        ("average(push, 0.5)", "average(push, push)", "seconds above 0"),
        ("[[0.5, 0.3], [0.3, 0.4]]", "[[0.5, 0.6], [0.6, 0.4]]", "pair.noise_covariance: .* positive definite"),
        ("[[0.5, 0.3], [0.3, 0.4]]", "[[0.5, 0.3], [0.2, 0.4]]", "must be symmetric"),
        ("[[0.5, 0.3], [0.3, 0.4]]", "[[0.5]]", "should be 2 rows of 2 entries"),
        ("held = true", "held = true\nnoise_std = 1", "only one of `noise_std` and `noise_covariance`"),
        ("value = 0,", "value = 0, held = true,", "cannot be held"),
        ('next = "c",', 'next = "c", start_std = 1,', "states.c.start_std: `start_covariance` takes its place"),
        (
            "[observations]",
            "states.many = { parts = ["
            + ", ".join(f'"m{k}"' for k in range(62))
            + "], rate = 0, noise_std = 1 }\n[observations]",
            "there may be 64 states, counting each part, and there are 65",
        ),
    ],
)
def test_a_mistake_is_named(old, new, expected):
    with pytest.raises(KalmanrtError, match=expected):
        system(ROVER.replace(old, new))


def test_the_ned_preset_reads_a_known_attitude():
    (cr, cp, cy), (sr, sp, sy) = np.cos(angles := [0.3, -0.2, 2.0]), np.sin(angles)
    to_body = np.array([[1, 0, 0], [0, cr, sr], [0, -sr, cr]]) @ [[cp, 0, -sp], [0, 1, 0], [sp, 0, cp]]
    to_body = to_body @ [[cy, sy, 0], [-sy, cy, 0], [0, 0, 1]]
    found = (
        made_model(system_text("attitude-ned"))
        .track()
        .step([*to_body @ [0, 0, -9.81], *to_body @ [20, 0, 40], 0, 0, 0])
    )
    assert [found[name] for name in ("roll", "pitch", "yaw")] == pytest.approx(angles, abs=1e-3)


def test_ins_free_finds_any_heading():
    log, model = front_door.simulate("ins-free", tracks=8, steps=4000), made_model(system_text("ins-free"))
    found, turns = model.run(log), 2 * np.arctan2(log["attitude_z"], log["attitude_w"])
    errors = np.abs(np.angle(np.exp(1j * (found["yaw"] - turns)))).reshape(8, -1)
    assert errors[:, 0].max() > 2 and errors[:, -1].max() < 0.3


def test_ins_walk_stands_still_through_an_outage():
    random, drifts = np.random.default_rng(0), []
    accel, gyro = random.normal([0.1, 0, -9.7], 0.05, (1000, 3)), random.normal(0.002, 0.005, (1000, 3))
    fixes = np.where(np.arange(1000)[:, None] < 5, np.zeros(6), np.nan)
    for name in ("ins-free", "ins-walk"):
        track = made_model(system_text(name)).track()
        *_, last = (track.step(row) for row in np.hstack([fixes, accel, gyro, np.full((1000, 6), 0.02)]))
        drifts.append(np.linalg.norm(last.mean[:3]))
    assert drifts[0] > 2 and drifts[1] < 0.2


def test_the_check_on_export_names_the_state_that_rounding_spoils_and_the_cure(tmp_path):
    text = SPOT.replace("rate = 0", 'next = "p + 1e7 * (tanh(3 + p) - tanh(3.0000001 + p))"')
    (path := tmp_path / "s.toml").write_text(text + "noise_std = 1")
    with pytest.raises(KalmanrtError, match=r'(estimate|variance) of p_[xy].* precision = "float64"'):
        front_door.export(path, tmp_path / "m.onnx")
    path.write_text(f'precision = "float64"\n{text}noise_std = 1')
    assert front_door.export(path, tmp_path / "m.onnx").dtype == np.float64


MENDED = {
    "covariance-with-each-fix": (
        'noise_std = ["sqrt(xx)", "sqrt(yy)"]',
        'noise_covariance = [["xx", "xy"], ["xy", "yy"]]',
    ),
    "start-covariance": ("start_std = 2, ", "", "dt = 1.0", "dt = 1.0\nstart_covariance = [[4, 3.8], [3.8, 4]]"),
    "course-minus-one": ("noise_std = 3", 'noise_std = 3, when = "course >= 0"'),
    "accuracy-minus-one": ('noise_std = "accuracy"', 'noise_std = "accuracy", when = "accuracy > 0"'),
    "held-fixes": ("noise_std = 3 ", "noise_std = 3, held = true "),
    **dict.fromkeys(("dead-reckoning", "fifty-two-states", "rounded-q", "coordinated-turn", "float32-check"), ()),
}


@pytest.mark.skipif(not CASES.is_dir(), reason="needs ../shared/cases")
@pytest.mark.parametrize("name", MENDED)
def test_a_reported_case_gives_its_expected_values(kalmanrt, name):
    text = (CASES / name / "system.toml").read_text()
    for old, new in zip(MENDED[name][::2], MENDED[name][1::2], strict=True):
        text = text.replace(old, new)
    Path("s.toml").write_text(text)
    assert "agrees" in kalmanrt("export", "s.toml", "-o", "m.onnx").err
    for log in (CASES / name).glob("log.csv"):
        found = read_columns(kalmanrt("run", "m.onnx", log).out)
        for column, values in read_columns(log.with_name("expected.csv").read_text()).items():
            assert found[column] == pytest.approx(values, rel=1e-3, abs=1e-3)
