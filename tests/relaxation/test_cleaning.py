import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from relaxation.oracles.cleaning import least_step


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_the_least_step_is_that_of_least_squares_even_where_rows_repeat(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(2, 30, size=2)
    slopes = generator.normal(size=shape) * (generator.random(shape) < 0.2)
    slopes[:, 0] = 1.0  # as a free duration is in every row
    slopes = np.vstack([slopes, slopes[0], slopes[0] + slopes[1]])
    changes = slopes @ generator.normal(size=shape[1])
    expected = np.linalg.lstsq(slopes, changes, rcond=None)[0]
    units = 10 ** generator.uniform(0, 2, len(slopes))
    step = least_step(sparse.csr_array(slopes * units[:, None]), changes * units)
    np.testing.assert_allclose(step, expected, atol=1e-6)
