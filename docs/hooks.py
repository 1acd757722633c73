"""What `make docs` adds to the pages: the files at the repository's top, and each command's help."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from kalmanrt_cli.main import app

_TOP = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "CHANGELOG.md": "CHANGELOG.md"}
_MARK = "<!-- each command's help -->"


def on_files(files: Files, config: Any) -> Files:
    for source, page in _TOP.items():
        files.append(File.generated(config, page, content=Path(source).read_text("utf-8").replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _MARK not in markdown:
        return markdown
    names = [command.callback.__name__ for command in app.registered_commands if command.callback]
    helps = (subprocess.check_output([sys.executable, "-m", "kalmanrt_cli", name, "-h"], text=True) for name in names)
    return markdown.replace(_MARK, "".join(f"## {n}\n\n```\n{h}```\n\n" for n, h in zip(names, helps, strict=True)))
