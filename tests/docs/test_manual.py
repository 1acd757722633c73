"""The manual's commands run, and its links lead somewhere."""

import inspect
import io
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, chdir, redirect_stdout
from pathlib import Path

import gpxpy
import numpy as np
import pymap3d
import pytest

import kalmanrt as front_door
import kalmanrt_models
from kalmanrt_cli.main import app
from tests.servers import Process, free_port
from tests.systems import read_columns

ROOT = Path(__file__).parents[2]
PAGES = [*(ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG")), *sorted(ROOT.glob("docs/*.md"))]


def opening(page):
    return page.read_text().split("\n## ")[0]


def run_examples(kalmanrt, text):
    """As they are written, but on a free port of loopback, and with short trainings. Gives what each printed."""
    port, printed = free_port(), {}
    text = text.replace("8000", str(port)).replace("0.0.0.0", "127.0.0.1").replace("tracks=100", "tracks=12")
    text = re.sub(r"(?m)^kalmanrt train", r"\g<0> --updates 100", text)
    text = re.sub(r"(kalmanrt\.train\(.*?)\)", r"\1, updates=10)", text)
    with ExitStack() as stack:
        for name, language, code in re.findall(r"(?:as `(\S+)`:\n\n)?```(\w*)\n(.*?)```", text, re.DOTALL):
            if name:
                Path(name).write_text(code)
            elif language == "python":
                with redirect_stdout(io.StringIO()) as output:
                    exec(code, printed.setdefault("names", {"__name__": "example"}))
                printed["python"] = output.getvalue()
            for words in (shlex.split(line, comments=True) for line in code.splitlines() if language == "sh"):
                if "serve" in words[:3]:
                    at = words.index("serve")
                    command = ["env", *words[: at - 1], sys.executable, "-m", "kalmanrt_cli", *words[at:]]
                    printed["serve"] = stack.enter_context(Process(command, port))
                elif words[0] == "kalmanrt":
                    printed[words[1]] = kalmanrt(*words[1:]).out
                else:
                    program = sys.executable if words[0] == "python" else words[0]
                    printed[words[0]] = subprocess.check_output([program, *words[1:]], text=True)
    return printed


def test_the_tutorial_and_each_pages_opening_run(kalmanrt):
    """Each page starts from the files that the tutorial leaves."""
    Path("tutorial").mkdir()
    with chdir("tutorial"):
        for name in ("examples", "benchmarks"):
            Path(name).symlink_to(ROOT / name)
        printed = run_examples(kalmanrt, (ROOT / "docs/tutorial.md").read_text())
    pages = {}
    for page in (page for page in ROOT.glob("docs/*.md") if page.stem != "tutorial"):
        with chdir(shutil.copytree("tutorial", page.stem, symlinks=True)):
            pages[page.stem] = run_examples(kalmanrt, opening(page))
        assert pages[page.stem], f"{page.name} opens with no example"
    check_notebook(pages["notebooks"]["names"])
    assert pages["health"]["python"].split() == ["False", "False"]
    assert float(pages["service"]["python"]) == pytest.approx(float(pages["embedded"]["./main"]), abs=1e-3)

    trained, plain = (line.split() for line in printed["evaluate"].splitlines()[1:])
    assert float(plain[-1][:-1]) < 60 < 80 < float(trained[-1][:-1]) and float(trained[-3]) < float(plain[-3]) - 3
    ran, streamed = (read_columns(Path(name).read_text()) for name in ("tutorial/estimates.csv", "service/served.csv"))
    np.testing.assert_allclose(ran["north"], streamed["north"], atol=0.05)

    last = gpxpy.parse(Path("tutorial/track.gpx").read_text()).tracks[0].segments[0].points[-1]
    drive = kalmanrt_models.simulate("vehicle", steps=2400, seed=2)
    north, east, _ = pymap3d.geodetic2ned(last.latitude, last.longitude, 520, 48.1, 11.6, 520)
    assert np.hypot(north - drive["north"][-1], east - drive["east"][-1]) < 30


def check_notebook(names):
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
    assert page.parent == ROOT or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.parametrize("command", ["", *(command.callback.__name__ for command in app.registered_commands)])
def test_each_help_has_an_example_with_its_own_flags(kalmanrt, command):
    text = kalmanrt(*command.split(), "--help").out
    example = re.search(rf"Example: kalmanrt {command}(.*)", text)
    assert all(text.count(flag) > 1 for flag in re.findall(r" (--?[a-z-]+)", example[1]))


def test_the_readmes_first_filter_runs(kalmanrt):
    text = PAGES[0].read_text().split("\n## ")[1].replace("--tracks 200", "--tracks 12")
    assert run_examples(kalmanrt, text)["names"]["estimate"]["north"] == pytest.approx(76.5, abs=5)


def test_each_function_in_the_reference_describes_its_arguments():
    page, checked = (ROOT / "docs/python.md").read_text(), []
    for path, members in re.findall(r"::: (\S+)(?:\n.*members: \[(.*)\])?", page):
        found = pkgutil.resolve_name(path)
        for member in [found, *(getattr(found, name) for name in members.split(", ") if name)]:
            assert member.__doc__, (path, member)
            for name in inspect.signature(member).parameters if inspect.isroutine(member) and callable(member) else ():
                assert name == "self" or f" {name}: " in member.__doc__, (path, member, name)
        checked.append(found.__name__)
    assert {*front_door._HOMES} < {*checked}
