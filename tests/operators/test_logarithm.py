"""The vectorised logarithm against NumPy's."""

import jax
import numpy as np

from htf_jax._operators.logarithm import fast_log


def test_it_is_accurate_over_the_whole_range_and_nan_outside():
    x = np.r_[np.geomspace(1e-307, 1e308, 9999), np.linspace(0.5, 2, 9999), 1 + 1e-13]
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(fast_log)(np.r_[x, 0, -1, np.inf, np.nan]))
    np.testing.assert_allclose(found[:-4], np.log(x), rtol=1e-15)
    assert np.isnan(found[-4:]).all()
