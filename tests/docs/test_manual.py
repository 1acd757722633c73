"""The manual's commands run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from kalmanrt_cli.main import app
from tests.servers import Process, free_port
from tests.systems import read_columns

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_tutorial_runs_as_it_is_written(kalmanrt):
    """But on a free port, and with short logs and a short training."""
    port, printed = free_port(), []
    text = (ROOT / "docs/tutorial.md").read_text().replace("8000", str(port))
    text = text.replace("--steps 300", "--steps 80").replace("kalmanrt train", "kalmanrt train --updates 20")
    with ExitStack() as stack:
        for name, language, code in re.findall(r"(?:as `(\S+)`:\n\n)?```(\w*)\n(.*?)```", text, re.DOTALL):
            if name:
                Path(name).write_text(code)
            elif language == "python":
                printed.append(subprocess.check_output([sys.executable, "-c", code], text=True))
            for words in map(shlex.split, code.splitlines() if language == "sh" else ()):
                if words[:2] == ["kalmanrt", "serve"]:
                    stack.enter_context(Process([sys.executable, "-m", "kalmanrt_cli", *words[1:]], port))
                elif words[0] == "kalmanrt":
                    printed.append(kalmanrt(*words[1:]).out)
                else:
                    printed.append(subprocess.check_output(words, text=True))
    _, _, scores, in_python, served, _, in_c = filter(None, printed)
    trained, plain = (line.split() for line in scores.splitlines()[1:])
    assert float(plain[-1][:-1]) < 85 < float(trained[-1][:-1])
    assert [float(in_python.split()[0]), float(served)] == pytest.approx([float(in_c)] * 2, abs=1e-3)
    ran, streamed = (read_columns(Path(name).read_text())["north"] for name in ("estimates.csv", "served.csv"))
    np.testing.assert_allclose(ran, streamed, atol=0.05)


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
