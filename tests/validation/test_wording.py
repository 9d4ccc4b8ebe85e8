"""How a verdict's figures are put into words."""

import pytest

from abpkit.validation.wording import percent_range


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        (0.124, 0.308, "12% to 31%"),
        (-0.003, 0.012, "-0.3% to 1.2%"),
        (0.002, 0.04, "0.2% to 4.0%"),
        (0.577, 0.584, "57.7% to 58.4%"),
    ],
)
def test_an_interval_keeps_its_sign_and_its_width(low, high, words):
    assert percent_range(low, high) == words
