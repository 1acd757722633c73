import numpy as np
import pytest

from benchmarks import commands
from benchmarks.papers import __main__ as runner
from benchmarks.papers import measuring, page
from benchmarks.papers.experiments import rows
from benchmarks.papers.particle_filter import particle_means
from benchmarks.papers.scenarios import noises, system_text
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import System
from tests.systems import WALK, made_model, system

ROWS = {row.id: row for row in rows()}


def test_with_many_particles_the_particle_filter_is_the_kalman_filter():
    seen = simulate(system(WALK), 3, 30, np.random.default_rng(0)).values
    batch = made_model(WALK).batch(3)
    expected = np.stack([batch.step(step).mean for step in seen.transpose(1, 0, 2)], 1)
    np.testing.assert_allclose(particle_means(system(WALK), seen, 20_000), expected, atol=0.06)


def test_each_experiments_systems_load():
    assert len(ROWS) == len(rows())
    for row in {(row.table, row.system, str(row.both)): row for row in rows() if row.system != "odometry"}.values():
        for changes in (row.world, row.model | row.network):
            text = system_text(row.system, noises(row.level, row.nu) | row.both | changes)
            assert System(text, row.id, may_leave_out="leave_out" in changes).m > 1


@pytest.mark.parametrize(("name", "margin"), [("linear@2x2-C1", 0.5), ("kalman-mle@bilateration-noisy", 0.17)])
def test_a_short_run_of_a_row_nears_its_baseline_and_is_not_run_again(kalmanrt, tmp_path, monkeypatch, name, margin):
    for module in (commands, measuring):  # each new process would load torch again
        monkeypatch.setattr(module, "kalmanrt", lambda *arguments: kalmanrt(*arguments).out)
    row = ROWS[name].model_copy(update={"training": (100, 20), "test": (50, 20)})
    monkeypatch.setattr(runner, "rows", lambda: [row])
    arguments = ["--page", str(tmp_path / "page.md"), "--folder", str(tmp_path), "--updates", "10"]
    runner.main([*arguments, "--only", "ours"])
    assert not page.read(tmp_path / "page.md")[name]["adaptive"]
    runner.main(arguments)
    cells = page.read(tmp_path / "page.md")[name]
    assert max(float(cells["ours"]), float(cells["adaptive"])) < float(cells["our baselines"].split()[1]) + margin
    monkeypatch.setattr(runner, "Measuring", None)
    runner.main(arguments)
