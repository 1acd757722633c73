"""Do the Dockerfile's install, start and health check with no Docker: in a new folder, with a bare environment."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def check(root: Path) -> None:
    ignored = [pattern.removeprefix("**/") for pattern in Path(".dockerignore").read_text().split()]
    shutil.copytree(".", root / "source", ignore=shutil.ignore_patterns(*ignored))
    text = Path("Dockerfile").read_text().replace("/source", f"{root}/source").replace("/opt/", f"{root}/")
    build, image = text.rsplit("\nFROM ", 1)
    for command in re.findall(r"^RUN (?!apt-get)(.*)", build, re.MULTILINE):
        subprocess.run(re.sub(r"^python ", f"{sys.executable} ", command), shell=True, check=True)
    shutil.rmtree(root / "source")
    assert not list(root.glob("**/site-packages/torch")), "the image has torch"

    start, health = (
        json.loads(re.findall(rf"^{key}.*?(\[.*)", image, re.MULTILINE)[0]) for key in ("ENTRYP", "HEALTH")
    )
    environment = dict(re.findall(r"^ENV (\w+)=(.*)", image, re.MULTILINE)) | {"KALMANRT_PORT": "0"}
    refused = subprocess.run(start, env=environment, cwd=root, capture_output=True, text=True, timeout=60)
    assert "KALMANRT_TOKEN" in refused.stderr, "the image listens beyond loopback with no token"
    environment |= {"KALMANRT_HOST": "127.0.0.1", "KALMANRT_TOKEN": os.urandom(8).hex(), "KALMANRT_STORE": "tracks.db"}
    with subprocess.Popen(start, env=environment, cwd=root, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            url = server.stderr.readline().split()[-1]
            assert "native engine" in next(line for line in server.stderr if " runs on " in line)
            environment["KALMANRT_PORT"] = re.findall(r":(\d+)/", url)[0]
            time.sleep(1)
            subprocess.run(health, env=environment, check=True, timeout=60)
            drive = next(root.glob("**/bundled/drive.csv"))
            rows = subprocess.check_output([start[0], "stream", url, drive], env=environment, timeout=60).splitlines()
            assert len(rows) == len(drive.read_text().splitlines())
        finally:
            server.terminate()
    print("The image's steps install, start, pass the health check and stream a drive.")


with tempfile.TemporaryDirectory() as folder:
    check(Path(folder))
