"""Work on the totals of batches, in vectors of each length."""

import numpy as np
import pytest

from homoclinic.stream import Jackknife, left_out_means


@pytest.mark.parametrize("points", [1, 37, 1061])
def test_means_without_a_batch_and_their_errors_hold_in_a_sweep_of_any_width(points):
    random = np.random.default_rng(0)
    sums = random.normal(size=(2, 20, 3, points)).cumsum(axis=1).transpose(3, 0, 1, 2)
    counts = random.integers(1, 9, (1, 2, 20, 1))

    means = left_out_means(sums, counts)
    expected = (sums.sum(axis=(1, 2), keepdims=True) - sums) / (counts.sum() - counts)
    np.testing.assert_allclose(means, expected, atol=1e-13)

    alone = Jackknife(np.ascontiguousarray(means))  # which takes one point at a time
    np.testing.assert_array_equal(Jackknife(means).errors(), alone.errors())
    np.testing.assert_array_equal(Jackknife(means).flags(), alone.flags())
