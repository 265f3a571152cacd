"""The scalar helpers, against SciPy."""

import math

import pytest
from scipy import fft, special, stats

from torchtide.scalars import chi_square_tail, fast_length, log_sum


def test_they_agree_with_scipy():
    assert [*map(fast_length, range(1, 3000))] == [fft.next_fast_len(n, real=True) for n in range(1, 3000)]
    assert log_sum([-1000.0, -1001.0, -math.inf]) == pytest.approx(special.logsumexp([-1000.0, -1001.0]))
    for count, value in ((1, 0.3), (20, 45.0), (500, 480.0)):
        assert chi_square_tail(count, value) == pytest.approx(stats.chi2.sf(value, count), rel=1e-6)
