"""A few of the simulated studies of the benchmark."""

import pytest

from tests.benchmarks.band_coverage import coverage


@pytest.mark.slow
def test_the_band_covers_the_true_ud_and_is_no_wider_than_it_needs():
    table = coverage(4, draws=40, truth_steps=300_000, others=6)
    # Cells are covered or missed together, so these means of 12 err by about 0.03 and 0.08.
    assert table["covered"].mean() > 0.86
    assert 0.26 < table["half"].mean() < 0.74
    width = table.groupby("level")["width"].mean()
    assert width["new"] > 1.5 * max(width["typical"], width["A0"])
