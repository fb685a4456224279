"""Compares a tape with what NumPy computes from the same source on plain floats."""

import numpy as np
from numpy.testing import assert_allclose

import advm


def plain(function, x):
    result = function(np.array(x, dtype=float))
    parts = result if isinstance(result, tuple | list) else [result]
    return np.concatenate([np.ravel(part).astype(float) for part in parts])


def assert_follows_numpy(function, recorded_at, replayed_at):
    """The values at both points are NumPy's, and the slopes are its central differences."""
    tape = advm.record(function, recorded_at)
    x = np.array(replayed_at, dtype=float)
    assert_allclose(tape.outputs.values, plain(function, recorded_at), rtol=1e-11, atol=1e-13)
    assert_allclose(tape.primal(x).outputs, plain(function, x), rtol=1e-11, atol=1e-13)
    v = np.random.default_rng(0).uniform(-1, 1, x.shape)
    step = 1e-6
    differences = (plain(function, x + step * v) - plain(function, x - step * v)) / (2 * step)
    tangent = tape.tangent(x, v).tangent
    assert_allclose(tangent, differences, rtol=1e-6, atol=1e-7)
    assert_allclose(tape.adjoint(x).adjoint @ v.ravel(), tangent.sum(), rtol=1e-9, atol=1e-11)
    return tape
