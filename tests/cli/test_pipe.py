"""`run MODEL -` and `bench`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.systems import CART, model_bytes

RUN = [sys.executable, "-m", "kalmanrt_cli", "run", "cart.onnx", "-"]
CSV = ["track,time,place,mixed,push", "a,1,1.5,,0.5", "b,1,3,,", "a,2.5,,1,"]
JSON = [
    '{"track": "a", "time": 1, "place": 1.5, "push": 0.5, "battery": 12}',
    '{"track": "b", "time": 1, "values": {"place": 3, "mixed": null}}',
    '{"track": "a", "time": 2.5, "mixed": 1, "place": NaN}',
]


@pytest.fixture
def expected(kalmanrt):
    Path("cart.onnx").write_bytes(model_bytes(CART))
    Path("log.csv").write_text("\n".join(CSV))
    return kalmanrt("run", "cart.onnx", "log.csv").out.splitlines()


def assert_same(line, wanted):
    assert line.split(",")[:2] == wanted.split(",")[:2]
    assert list(map(float, line.split(",")[2:])) == pytest.approx(list(map(float, wanted.split(",")[2:])), rel=1e-5)


@pytest.mark.parametrize("lines", [[f"{CSV[0]}\r\n{CSV[1]}", *CSV[2:]], JSON], ids=["csv", "json"])
def test_each_estimate_comes_before_the_next_reading_is_sent(expected, lines):
    with subprocess.Popen(RUN, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        for line, wanted in zip(lines, expected[1:], strict=True):
            print(line, file=process.stdin, flush=True)
            if line is lines[0]:
                assert process.stdout.readline().strip() == expected[0]
            assert_same(process.stdout.readline(), wanted)
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("lines", "bad", "message"),
    [
        (CSV, "a,2,x,,", "column place: 'x' is not a number"),
        (CSV, 'a,2,"1,,', "broken CSV"),
        (CSV, "a,0.5,1,,", "time goes backwards"),
        (CSV, "a,1e30,1,,", "not finite"),
        (JSON, '{"track": "a", "place": ', "broken JSON"),
        (JSON, '{"track": "a", "plase": 1}', "Did you mean 'place'?"),
        (JSON, '{"track": "a", "place": true}', "is not a number"),
    ],
)
def test_a_bad_line_gets_a_message_and_an_empty_row_and_the_run_goes_on(expected, lines, bad, message):
    result = subprocess.run(RUN, input="\n".join([*lines[:-1], bad, lines[-1]]), capture_output=True, text=True)
    assert result.returncode == 1 and f"standard input, line {len(lines)}" in result.stderr and message in result.stderr
    *_, empty, last = result.stdout.splitlines()
    assert empty.endswith(",,,,")
    assert_same(last, expected[-1])


def test_a_file_of_json_lines_is_a_log_too(kalmanrt, expected):
    Path("log.jsonl").write_text("\n".join(JSON))
    assert kalmanrt("run", "cart.onnx", "log.jsonl").out.splitlines() == expected


def test_bench_gives_its_three_figures_in_order(kalmanrt, expected):
    times = json.loads(kalmanrt("bench", "cart.onnx", "--steps", 300, "--json").out)
    assert 0 < times["median"] <= times["p99"] <= times["worst"]
    assert "99th percentile" in kalmanrt("bench", "cart.onnx", "--steps", 10).out
