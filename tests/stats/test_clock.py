import numpy as np
import pytest

from lddmm_cli.stats.clock import Clock, format_date, parse_date


@pytest.mark.parametrize(
    "cell", ["2024-03-01", "2024/3/1", "1.3.2024", "20240301", "2024-03-01 00:00:00", "2024-03-01T01:00+01:00"]
)
def test_a_date_is_read_as_numpy_counts_it(cell):
    assert parse_date(cell) == np.datetime64("2024-03-01").astype(int)
    assert format_date(parse_date(cell)) == "2024-03-01"


@pytest.mark.parametrize(
    "cell", ["01/03/2024", "2023-02-29", "1.3.24", "2024", "12345678", "March", "0001-01-01T00:00+05:00"]
)
def test_a_doubtful_one_is_not(cell):
    assert parse_date(cell) is None


def test_times_run_from_0_to_1_and_back():
    for log, middle in (False, 50.5), (True, 10):
        clock = Clock("age", "subject", 1, 100, log)
        values = np.array([1, middle, 100])
        np.testing.assert_allclose(clock.to_model_time(values), [0, 0.5, 1])
        np.testing.assert_allclose(clock.from_model_time(np.array([0, 0.5, 1])), values)
        assert clock.format_time(0.5) == f"{middle:g}"


@pytest.mark.parametrize(
    ("time", "hours"),
    [(" 9:05", 9), (" 09:05:00 UTC", 9), ("T9:05Z", 9), (" 9:05 PM", 21), (" 12:05am GMT", 0), (" 9:05 UTC+02", 7)],
)
def test_a_time_of_day_as_people_write_it(time, hours):
    assert parse_date(f"1970-01-03{time}") == pytest.approx(2 + (hours + 5 / 60) / 24)
    assert parse_date("1970-01-03 UTC") == 2
    assert parse_date("1970-01-03 9:05 CET") is None
