"""The repair and root of a correlation matrix, which every subject shares."""

import numpy as np
import pytest

from lossbook.core.correlation import repaired, root


@pytest.mark.parametrize("seed", range(10))
def test_any_pairwise_estimates_become_a_correlation_matrix_with_a_root(seed):
    pairs = np.triu(np.random.default_rng(seed).uniform(-1, 1, (seed + 2, seed + 2)), 1)
    valid = repaired(pairs + pairs.T + np.eye(seed + 2))
    assert valid.diagonal() == pytest.approx(1)
    assert root(valid) @ root(valid).T == pytest.approx(valid)
    assert repaired(valid) is valid
