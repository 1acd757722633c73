"""The manual's commands run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import gpxpy
import numpy as np
import pymap3d
import pytest

import kalmanrt_models
from kalmanrt_cli.main import app
from tests.servers import Process, free_port
from tests.systems import read_columns

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def opening(page):
    return (ROOT / "docs" / page).read_text().split("\n## ")[0]


def test_the_tutorial_and_the_pages_that_follow_it_run_as_they_are_written(kalmanrt):
    """But on a free port, and with a short training."""
    port, printed = free_port(), {}
    text = (ROOT / "docs/tutorial.md").read_text() + opening("service.md") + opening("embedded.md")
    text = text.replace("8000", str(port)).replace("kalmanrt train", "kalmanrt train --updates 100")
    with ExitStack() as stack:
        for name, language, code in re.findall(r"(?:as `(\S+)`:\n\n)?```(\w*)\n(.*?)```", text, re.DOTALL):
            if name:
                Path(name).write_text(code)
            elif language == "python":
                printed["client"] = subprocess.check_output([sys.executable, "-c", code], text=True)
            for words in map(shlex.split, code.splitlines() if language == "sh" else ()):
                if words[:2] == ["kalmanrt", "serve"]:
                    stack.enter_context(Process([sys.executable, "-m", "kalmanrt_cli", *words[1:]], port))
                elif words[0] == "kalmanrt":
                    printed[words[1]] = kalmanrt(*words[1:]).out
                elif words[0] == "python":
                    subprocess.run([sys.executable, ROOT / words[1], *words[2:]], check=True)
                else:
                    printed[words[0]] = subprocess.check_output(words, text=True)
    trained, plain = (line.split() for line in printed["evaluate"].splitlines()[1:])
    assert float(plain[-1][:-1]) < 60 < 80 < float(trained[-1][:-1]) and float(trained[-3]) < float(plain[-3]) - 3
    assert float(printed["client"]) == pytest.approx(float(printed["./main"]), abs=1e-3)
    ran, streamed = (read_columns(Path(name).read_text()) for name in ("estimates.csv", "served.csv"))
    np.testing.assert_allclose(ran["north"], streamed["north"], atol=0.05)

    last = gpxpy.parse(Path("track.gpx").read_text()).tracks[0].segments[0].points[-1]
    drive = kalmanrt_models.simulate("vehicle", steps=2400, seed=2)
    north, east, _ = pymap3d.geodetic2ned(last.latitude, last.longitude, 520, 48.1, 11.6, 520)
    assert np.hypot(north - drive["north"][-1], east - drive["east"][-1]) < 30


def test_the_notebook_page_runs(kalmanrt):
    code = re.search(r"```python\n(.*?)```", opening("notebooks.md"), re.DOTALL)[1]
    exec(code.replace("tracks=100", "tracks=12").replace('"adaptive"', '"adaptive", updates=10'), names := {})
    errors = [
        (names[own]["north"] - names["friday"]["north"]).pow(2).mean() ** 0.5 for own in ("estimates", "smoothed")
    ]
    assert errors[1] < errors[0] == pytest.approx(names["report"].scores[0]["rmse"]["north"], rel=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(errors="replace"), re.MULTILINE)
        assert anchor in ("", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings)), path
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.parametrize("command", ["", *(command.callback.__name__ for command in app.registered_commands)])
def test_each_help_has_an_example_with_its_own_flags(kalmanrt, command):
    text = kalmanrt(*command.split(), "--help").out
    example = re.search(rf"Example: kalmanrt {command}(.*)", text)
    assert all(text.count(flag) > 1 for flag in re.findall(r" (--?[a-z-]+)", example[1]))
