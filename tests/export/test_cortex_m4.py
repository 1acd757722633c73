import re
import shutil
import subprocess
from pathlib import Path

import pytest

from kalmanrt import bundled

BOARD = Path(__file__).with_name("cortex_m4")
TARGET = (
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -std=c99 -Wall -Wextra -Werror -Wdouble-promotion"
)
LINKING = "-DKALMANRT_NO_MAIN -nostartfiles --specs=nano.specs -ffunction-sections -Wl,--gc-sections"
EMULATOR = "qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -nic none -semihosting -kernel"


@pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm",
)
def test_the_adaptive_vehicle_passes_its_self_test_in_64k_of_flash_and_4k_of_ram(kalmanrt):
    shutil.copy(bundled.MODELS[-1], "model.onnx")
    printed = kalmanrt("export", "model.onnx", "--format", "c", "-o", ".").out
    sources = ["-T", BOARD / "board.ld", BOARD / "board.c", "model.c", "model_selftest.c", "-lm"]
    subprocess.run(["arm-none-eabi-gcc", *TARGET.split(), *LINKING.split(), *sources, "-o", "model.elf"], check=True)
    text, data = map(int, subprocess.check_output(["arm-none-eabi-size", "model.elf"]).splitlines()[1].split()[:2])
    result = subprocess.run([*EMULATOR.split(), "model.elf"], capture_output=True, text=True, timeout=60, check=True)
    wrong_step, ram = map(int, re.findall(r"^\d{5}$", result.stdout + result.stderr, re.MULTILINE))
    print(f"flash {text + data} bytes, RAM {ram} bytes\n{printed}")
    assert wrong_step == 0 and text + data <= 64 * 1024 and ram < 4 * 1024
    estimates = [int(figure.replace(",", "")) for figure in re.findall(r"about ([\d,]+)", printed)]
    assert estimates == pytest.approx([text + data, ram], rel=0.25)
