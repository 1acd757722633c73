import shutil
import subprocess
from pathlib import Path

import pytest

from kalmanrt_export.model_file import export_onnx
from tests.systems import CART, SPINNER, made_filter

# The advisory rules of MISRA C:2012 that docs/embedded.md lists. Any other finding fails.
ADVISORY = {"2.3", "2.5", "8.7", "8.9", "15.5", "20.1"}
CASES = {
    "matrices": (SPINNER, "ekf", True, ["--max-delay", 1]),
    "network": (CART, "adaptive", False, []),
    "int8": (CART, "kalmannet1", False, ["--weights", "int8"]),
    "float16": (f'precision = "float64"\n{CART}', "kalmannet1", False, ["--weights", "float16"]),
}


@pytest.mark.skipif(not shutil.which("cppcheck"), reason="needs cppcheck")
@pytest.mark.parametrize("case", CASES)
def test_the_c_breaks_no_mandatory_or_required_rule(kalmanrt, case):
    text, kind, keeps_matrices, options = CASES[case]
    Path("model.onnx").write_bytes(export_onnx(made_filter(text, kind, kind != "ekf"), keeps_matrices))
    kalmanrt("export", "model.onnx", "--format", "c", *options, "-o", ".")
    command = ["cppcheck", "--quiet", "--addon=misra", "--std=c99", "--inline-suppr", "--template={id} {file}:{line}"]
    ran = subprocess.run([*command, "model.c", "model_selftest.c"], capture_output=True, text=True, timeout=300)
    findings = [line.removeprefix("misra-c2012-").split() for line in ran.stderr.splitlines()]
    assert findings, "the addon did not run"
    assert [finding for finding in findings if finding[0] not in ADVISORY] == []
