import numpy as np

from roadmirror.vector_math import exp, log


def test_log_and_exp_agree_with_numpy_over_their_range():
    for x in np.linspace(-85, 85, 2001, dtype=np.float32):
        exact = np.exp(float(x))
        assert abs(exp(x) / exact - 1) < 3e-7 * max(1, abs(x))
        assert abs(log(np.float32(exact)) - x) < 3e-7 * max(1, abs(x))
