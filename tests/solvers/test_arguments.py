"""Wrong shapes and options raise at once, and name the argument as the caller knows it."""

import jax
import numpy as np
import pytest

import htf_jax as htf

COUNTS = np.ones((3, 10))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 4}, ValueError, "k must be one of"),
        ({"k": 1.5}, ValueError, "k must be one of"),
        ({"penalty": "l0"}, ValueError, "penalty must be one of"),
        ({"penalty": "l2", "method": "admm"}, ValueError, "'newton', 'lbfgs'"),
        ({"sweep": "fast"}, ValueError, "sweep must be one of"),
        ({"counts": 3.0}, ValueError, "last axis"),
        ({"counts": np.ones(2)}, ValueError, "at least 3"),
        ({"counts": ["a", "b", "c"]}, TypeError, "real numbers"),
        ({"counts": COUNTS * 1j}, TypeError, "real numbers"),
        ({"counts": np.broadcast_to(1, 2**21)}, ValueError, "above its limit"),
        ({"counts": np.broadcast_to(1, (10**8, 4))}, ValueError, "above its limit"),
        ({"tau": np.ones(4)}, ValueError, r"counts \(3,\), tau \(4,\)"),
        ({"exposure": np.ones(9)}, ValueError, r"exposure must have shape \(..., 10\)"),
        ({"penalty_weights": np.ones(10)}, ValueError, r"shape \(..., 8\)"),
        ({"box": 1.0}, ValueError, "pair"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_steps": 0}, ValueError, "at least 1"),
        ({"max_steps": 1.5}, TypeError, "integer"),
    ],
)
def test_solve_refuses(options, error, message):
    with pytest.raises(error, match=message):
        htf.solve(**{"counts": COUNTS, "tau": 1.0} | options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: htf.prox_trend_filter(1.0, 1.0), ValueError, "^y must"),
        (lambda: htf.prox_trend_filter(COUNTS, 1.0, weights=[1, 2]), ValueError, "^weights must"),
        (lambda: htf.solve_constrained(COUNTS, np.ones(2)), ValueError, r"radius \(2,\)"),
        (lambda: htf.solve_proximal(np.sum, COUNTS, 1.0), ValueError, "jax.vmap"),
        (lambda: htf.solve_proximal(COUNTS, COUNTS[0], 1.0), TypeError, "functions"),
        (lambda: htf.solve_proximal(np.sum, COUNTS[0], 1.0, args=COUNTS), TypeError, "tuple"),
        (lambda: jax.jit(lambda k: htf.solve(COUNTS, 1.0, k=k))(1), ValueError, "k must be"),
    ],
)
def test_other_functions_refuse(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("given", "narrow", "wide"),
    [("f2", "f4", "f4"), ("f4", "f4", "f4"), ("f8", "f4", "f8"), ("i4", "f4", "f8")],
)
def test_result_types_and_shapes(given, narrow, wide):
    for x64, expected in ((False, narrow), (True, wide)):
        with jax.enable_x64(x64):
            found = jax.eval_shape(htf.solve, COUNTS.astype(given), np.ones((2, 1), "f4"))
        assert (found.theta.shape, found.knots.shape) == ((2, 3, 10), (2, 3, 8))
        assert found.theta.dtype == found.gap.dtype == expected
