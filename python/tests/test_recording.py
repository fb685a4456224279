"""What `record` takes and returns, guards, and the refusal to freeze a value."""

import inspect
import math
import pickle
import threading

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import advm


def test_inputs_parameters_and_outputs_have_names_and_shapes():
    def model(spot, curve, strike):
        return {"price": spot * curve.sum() - strike, "scaled": curve * spot}

    tape = advm.record(model, {"spot": 2, "curve": [[1, 2], [3, 4]]}, parameters={"strike": 5})
    assert tape.inputs.shapes == {"spot": (), "curve": (2, 2)}
    assert tape.inputs.labels[:3] == ["spot", "curve[0,0]", "curve[0,1]"]
    result = tape({"spot": 3, "curve[1,1]": 5}, parameters={"strike": 1})
    assert result["price"] == 32
    assert_array_equal(result["scaled"], [[3, 6], [9, 15]])
    assert tape({})["price"] == 15
    slopes = tape.inputs.split(tape.adjoint({}, {"price": 1}).adjoint)
    assert slopes["spot"] == 10
    assert_array_equal(slopes["curve"], np.full((2, 2), 2))


def test_results_may_be_constants_repeats_conditions_and_ragged_sequences():
    tape = advm.record(lambda x: [x[0], 7, x, x[0] > 1], [1.0, 2.0])
    assert_array_equal(tape([3, 4]), [3, 7, 3, 4, 1])
    assert advm.record(lambda x: [[x, 1], [2, x]], 1.0)(5).tolist() == [[5, 1], [2, 5]]


def test_an_if_leaves_a_guard_with_its_file_and_line():
    def function(x):
        if x[0] > 1.5:
            return x[0] * x[1]
        return x[1]

    tape = advm.record(function, [2.0, 3.0])
    assert_array_equal(tape.gradient([4, 5]), [5, 4])
    with pytest.raises(advm.GuardError) as caught:
        tape.gradient([1.25, 5])
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert (error.file, error.line) == (__file__, inspect.getsourcelines(function)[1] + 1)
        assert {error.left, error.right} == {1.25, 1.5}
        assert f"{__file__}:{error.line}" in str(error)


def test_a_guard_inside_numpy_names_the_line_that_called_it():
    tape = advm.record(lambda x: x[np.argmax(x)], [1.0, 2.0])
    line = inspect.currentframe().f_lineno - 1
    with pytest.raises(advm.GuardError) as caught:
        tape([2, 1])
    assert (caught.value.file, caught.value.line) == (__file__, line)


def test_scalar_loops_vectorise_because_each_operator_has_its_own_site():
    def function(x):
        return [x[i] * x[i + 1] * x[i] * x[i + 1] + 1 for i in range(999)]

    report = advm.record(function, np.ones(1000)).inspect()
    assert report["instructions"] < report["operations"] / 20


def assign(target, key, value):
    target[key] = value


@pytest.mark.parametrize(
    "freeze",
    [
        lambda x: float(x[0]),
        lambda x: math.sin(x[0]),
        lambda x: math.isnan(x[0]),
        lambda x: math.fsum(x),
        lambda x: complex(x[0]),
        lambda x: np.float64(x[0]),
        lambda x: np.array(x, dtype=float),
        lambda x: np.asarray([x[0], 1.0], dtype=float),
        lambda x: np.fromiter(x, float),
        lambda x: x.astype(np.float32),
        lambda x: assign(np.zeros(2), 0, x[0]),
        lambda x: assign(np.zeros(2), slice(None), x),
        lambda x: np.zeros(2).__iadd__(x),
        lambda x: np.zeros(2).__imul__(x[0]),
        lambda x: np.add.at(np.zeros(2), [0], x[0]),
        lambda x: np.sum(x[None], axis=0, out=np.zeros(2)),
    ],
)
def test_a_value_cannot_become_a_float_and_the_error_says_what_to_write(freeze):
    with pytest.raises(advm.ConversionError, match=r"np\.zeros_like"):
        advm.record(freeze, [1.0, 2.0])


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x: scipy.special.jv(0, x), "advm.register"),
        (lambda x: scipy.stats.norm.cdf(x), "ndtr"),
        (lambda x: np.linalg.solve(np.array([[x[0], 1], [2, x[1]]]), [1, 2]), "advm.array"),
        (lambda x: np.sin(np.array([1.0, x[0]])), "advm.array"),
        (lambda x: np.ones(2)[x > 1], "np.where"),
        (lambda x: scipy.sparse.eye_array(2).tocsr() @ x, r"np.dot\(A, x\)"),
        (lambda x: (x[0] > 0) + (x[1] > 0), "count"),
        (lambda x: x > 0 & x, "parentheses"),
        (lambda x: x * 1j, "real numbers"),
        (lambda x: x + np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (lambda x: np.sum(x, dtype=int), "float64"),
        (lambda x: [1, 2][x[0] / 2], r"int\(x\)"),
        (lambda x: {x[0]: 1}, "unhashable"),
        (lambda x: pickle.dumps(x[0]), "finished tape"),
        (lambda x: float(f"{x[0]:.3f}"), r"Var\(1.000\)"),
        (lambda x: None, "return"),
    ],
)
def test_what_cannot_be_recorded_is_refused_with_advice(function, advice):
    with pytest.raises((TypeError, ValueError, IndexError, AttributeError), match=advice):
        advm.record(function, [1.0, 2.0])


def test_values_can_be_read_with_a_guard_or_for_logging():
    log = []

    def function(x):
        log.append(advm.unguarded_value(x * 2))
        return x[0] * math.sin(advm.guarded_value(x[1]))

    tape = advm.record(function, [1.0, 2.0])
    assert_array_equal(log, [[2, 4]])
    assert tape([3, 2]) == 3 * math.sin(2)
    with pytest.raises(advm.GuardError):
        tape([3, 2.5])


@pytest.mark.parametrize("length", [1, 5000])
def test_a_value_of_an_ended_recording_is_refused(length):
    kept = []
    advm.record(lambda x: kept.append(x * np.ones(length)) or x, 1.0)
    for use in (
        lambda: advm.record(lambda x: x * kept[0], 1.0),
        lambda: advm.record(lambda x: kept[0], 1.0),
        lambda: kept[0][0] + 1,
        lambda: bool(kept[0][0]),
    ):
        with pytest.raises(advm.RecordingError):
            use()
    assert repr(kept[0][0]) == "Var(1.0)"


@pytest.mark.parametrize("length", [1, 5000])
def test_a_value_is_refused_on_another_thread(length):
    caught = []

    def use(values):
        with pytest.raises(advm.RecordingError) as error:
            values * 2
        caught.append(error)

    def function(x):
        values = x * np.ones(length)
        thread = threading.Thread(target=use, args=(values,))
        thread.start()
        thread.join()
        return values.sum()

    assert advm.record(function, 1.0)(2) == 2 * length
    assert len(caught) == 1


def test_an_exception_passes_through_and_the_next_recording_works():
    def failing(x):
        _pending = x * np.ones(5000)
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        advm.record(failing, 1.0)
    assert advm.record(lambda x: (x * np.ones(5000)).sum(), 1.0)(2) == 10_000


def test_a_recording_may_contain_another():
    def outer(x):
        pending = x * np.ones(2000)
        inner = advm.record(lambda t: (t * np.ones(2000)).sum() * t, 1.0)
        return inner(x) + pending.sum()

    assert_allclose(advm.record(outer, 1.0).gradient(3), [2000 * 6 + 2000])
