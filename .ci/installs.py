"""Install the package outside the checkout, from a wheel and from a git URL of HEAD, and use each extra.

With --light it does only the wheel, leaves out the extra that brings torch, and takes the lowest version of each
dependency that pyproject.toml allows.
"""

import http.client
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest_versions() -> str:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = "\n".join([*project["dependencies"], *project["optional-dependencies"]["serve"]])
    return "".join(f"{name}=={version}\n" for name, version in re.findall(r"^([\w-]+)\S*?>=([\d.]+)", wanted, re.M))


def check(folder: Path, source: str, with_torch: bool) -> None:
    def run(program: str, *arguments: object) -> str:
        return subprocess.check_output([folder / "bin" / program, *map(str, arguments)], cwd=folder, text=True)

    def install(extra: str) -> None:
        run("pip", "install", "--quiet", "-c", constraints, f"kalmanrt{extra} @ {source}")

    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    constraints = folder / "constraints.txt"
    constraints.write_text((ROOT / "constraints.txt").read_text() if with_torch else lowest_versions())
    install("")
    bundled = next(folder.glob("lib/*/site-packages/kalmanrt/bundled"))
    model, drive = bundled / "vehicle-adaptive.onnx", bundled / "drive.csv"
    assert not {"torch", "fastapi"} & {path.name for path in bundled.parents[1].iterdir()}
    assert run("kalmanrt", "run", model, drive).count("\n") == drive.read_text().count("\n")
    run("kalmanrt", "evaluate", model, "--log", drive, "--report", "report.html")

    install("[serve]")
    for store in ("tracks.db", "redis://127.0.0.1:1/0"):
        run("python", "-c", f"import kalmanrt_service.stores as s; s.open_store({store!r}, 1)")
    command = [folder / "bin/kalmanrt", "demo", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as demo:
        try:
            assert demo.stderr
            check_page(next(line.split("/")[2] for line in demo.stderr if "http://" in line))
        finally:
            demo.terminate()

    install("[compile]")
    run("kalmanrt", "export", model, "--format", "c", "--weights", "int8", "-o", "car_c")
    assert not (bundled.parents[1] / "torch").exists()

    if with_torch:
        install("[all]")
        run("kalmanrt", "train", "vehicle", drive, "--updates", 5, "-o", "car.safetensors")
        run("kalmanrt", "export", "car.safetensors", "-o", "car.onnx")
    print(f"{source} installs and works.")


def check_page(address: str) -> None:
    """It has every file that it links or imports."""
    connection, paths = http.client.HTTPConnection(address, timeout=30), ["/"]
    for path in paths:
        connection.request("GET", path)
        response = connection.getresponse()
        assert response.status == 200, path
        names = re.findall(r'"(?:page|\.)/([\w.-]+)"', response.read().decode())
        paths += [f"/page/{name}" for name in names if f"/page/{name}" not in paths]
    assert "/page/kalmanrt.js" in paths
    track = "/v1/models/vehicle-ekf/tracks/checked"
    asked = [("POST", f"{track}/readings", 200), ("GET", track, 200), ("DELETE", track, 204), ("GET", track, 404)]
    asked += [("GET", path, 200) for path in ("/docs", "/readyz", "/metrics", "/v1/models")]
    for method, path, status in asked:
        connection.request(method, path, '{"values": {}}' if method == "POST" else None)
        response = connection.getresponse()
        assert response.status == status, (path, response.read())
        response.read()
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    connection.request("GET", "/v1/models/none/stream", headers=upgrade | {"Sec-WebSocket-Key": "A" * 22 + "=="})
    assert connection.getresponse().status == 404


with tempfile.TemporaryDirectory() as name:
    top, is_light = Path(name), "--light" in sys.argv
    subprocess.run([sys.executable, "-m", "venv", top / "builder"], check=True)
    subprocess.run([top / "builder/bin/pip", "wheel", "--quiet", "--no-deps", "-w", top, ROOT], check=True)
    check(top / "wheel", next(top.glob("*.whl")).as_uri(), with_torch=not is_light)
    if not is_light:
        check(top / "git", f"git+file://localhost{ROOT}", with_torch=True)  # an older pip needs the host
