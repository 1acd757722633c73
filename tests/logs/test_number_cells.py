import numpy as np

from kalmanrt_logs.text.cells import number_rows


def test_any_finite_number_reads_back_the_same_and_nan_is_empty():
    bits = np.random.default_rng(0).bytes(80_000)
    for dtype in (np.float32, np.float64):
        values = np.frombuffer(bits, dtype)
        values = np.array([*values[np.isfinite(values)], 10, 100.0, 1e16, 1.05, 0], dtype)
        (rows,) = number_rows([values, values[::-1]])
        np.testing.assert_array_equal(np.array([row.split(",") for row in rows], dtype).T, [values, values[::-1]])
    assert number_rows([np.array([np.nan, 2.0]), np.array([True, False])]) == [["", "2"], ["1", "0"]]
