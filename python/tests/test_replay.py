"""Modes, drivers, batches, files, threads and interruption."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import advm

X, V, W = np.array([0.5, 2.0, 3.0]), np.array([1.0, -2.0, 0.5]), np.array([2.0, -1.0])
JACOBIAN = np.array([[2 * np.cos(0.5), np.sin(0.5), 0], [0, 9, 12]])
HESSIAN = 2 * np.array([[-2 * np.sin(0.5), np.cos(0.5), 0], [np.cos(0.5), 0, 0], [0, 0, 0]])
HESSIAN -= np.array([[0, 0, 0], [0, 0, 6], [0, 6, 4]])
FIELDS = ("outputs", "tangent", "adjoint", "tangent_over_adjoint")


@pytest.fixture(scope="module")
def tape():
    return advm.record(lambda x: [np.sin(x[0]) * x[1], x[1] * x[2] ** 2], np.ones(3))


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_the_four_modes_and_the_matrices_match_closed_forms(tape):
    assert_allclose(tape.primal(X).outputs, [2 * np.sin(0.5), 18])
    assert_allclose(tape.tangent(X, V).tangent, JACOBIAN @ V)
    assert_allclose(tape.adjoint(X, W).adjoint, W @ JACOBIAN)
    assert_allclose(tape.tangent_over_adjoint(X, V, W).tangent_over_adjoint, HESSIAN @ V)
    assert_allclose(tape.hvp(X, V, W), HESSIAN @ V)
    assert_allclose(tape.jacobian(X), JACOBIAN)
    assert_allclose(tape.hessian(X, W), HESSIAN)
    assert_allclose(tape.jacobian(X, sparse=True).toarray(), JACOBIAN)
    assert_allclose(tape.hessian(X, W, sparse=True).toarray(), HESSIAN)
    assert tape.check(X)


def test_check_names_the_python_line_of_the_first_nan():
    report = advm.record(lambda x: np.sqrt(x), 1.0).check(-1)
    assert not report
    assert os.path.basename(__file__) in str(report)


def test_derived_tapes_give_higher_orders():
    second = advm.record(lambda x: x**5, 1.0).derive("adjoint").derive("tangent")
    assert_allclose(second.jacobian([2, 1, 1, 0])[3, 0], 60 * 2**2)


def test_points_may_be_lists_integers_strided_or_oddly_stored():
    tape = advm.record(rosenbrock, np.zeros(3))
    expected = optimize.rosen_der(np.array([1.0, 2.0, 3.0]))
    unaligned = np.frombuffer(b"\0" + np.array([1.0, 2.0, 3.0]).tobytes(), float, offset=1)
    for x in (
        [1, 2, 3],
        (1.0, 2, 3),
        range(1, 4),
        np.array([1, 2, 3], np.int8),
        np.array([1, 2, 3], np.float32),
        np.array([1, 2, 3], ">f8"),
        np.array([1, 2, 3], object),
        np.array([3.0, 0, 2, 0, 1])[::-2],
        np.array([(1, 0), (2, 0), (3, 0)], "f8,i1")["f0"],
        unaligned,
    ):
        assert_array_equal(tape.gradient(x), expected)
        assert_array_equal(tape.adjoint(x).adjoint, expected)


@pytest.mark.parametrize("x", [[1, 2, None], ["1", "2", "3"], [1j, 2, 3]])
def test_points_that_are_not_real_numbers_are_refused(tape, x):
    with pytest.raises(TypeError):
        tape.primal(x)


def test_wrong_lengths_and_names_are_explained(tape):
    for call, words in [
        (lambda: tape.primal([1, 2]), r"\(2,\).*3 inputs"),
        (lambda: tape.adjoint(X, [1]), r"w .*2 outputs"),
        (lambda: tape.tangent(np.ones((4, 3)), np.ones((5, 3))), r"\[4, 5\]"),
        (lambda: tape.primal({"z": 1}), "'z' is not among"),
        (lambda: tape.primal(X, parameters={"k": 1}), "'k' is not among"),
        (lambda: tape.gradient(X), "jacobian"),
        (lambda: advm.record(np.add, 1.0, parameters={"x": 1}), "both an input and"),
        (lambda: tape.derive("reverse"), "'adjoint'"),
    ]:
        with pytest.raises(advm.InputError, match=words):
            call()


def test_the_gradient_of_a_matrix_is_a_matrix_unless_the_point_is_flat():
    tape = advm.record(lambda x: np.sum(x**2), np.ones((3, 2)))
    x = np.asfortranarray(np.arange(6.0).reshape(3, 2))
    assert_array_equal(tape.gradient(x), 2 * x)
    assert_array_equal(tape.gradient(x.ravel()), 2 * x.ravel())
    assert_array_equal(tape.gradient([x, 2 * x]), [2 * x, 4 * x])


@pytest.mark.parametrize("count", [0, 1, 37])
def test_a_batch_has_the_bits_of_single_calls(tape, count):
    points, directions = np.random.default_rng(0).normal(size=(2, count, 3))
    batch = tape.tangent_over_adjoint(points, directions, W)
    singles = [tape.tangent_over_adjoint(x, v, W) for x, v in zip(points, directions, strict=True)]
    for field in FIELDS:
        assert getattr(batch, field).tolist() == [getattr(s, field).tolist() for s in singles]
    assert tape.jacobian(points).tolist() == [tape.jacobian(x).tolist() for x in points]


def test_a_batch_may_vary_only_the_parameters_and_they_do_not_stick():
    tape = advm.record(lambda x, k: k * x * x, 1.0, parameters={"k": 2})
    assert_array_equal(tape.gradient(3, parameters={"k": [1, 10]}), [[6], [60]])
    assert tape.gradient(3, parameters={"k": 5}) == 30
    assert tape.gradient(np.array([3.0])) == 12


def test_a_failed_point_of_a_batch_is_named_or_left_as_nan():
    tape = advm.record(lambda x: x * x if x > 0 else x, 1.0)
    with pytest.raises(advm.GuardError, match="at point 1"):
        tape.gradient([[1], [-1], [2]])
    result = tape.adjoint([[1], [-1], [2]], on_error="nan")
    assert_array_equal(result.adjoint, [[2], [np.nan], [4]])
    assert [type(error) for error in result.failures.values()] == [advm.GuardError]


def test_a_budget_that_is_too_small_names_one_that_works():
    tape = advm.record(lambda x: np.prod(np.sin(x * np.arange(1, 3000))), 1.0)
    with pytest.raises(advm.BudgetError) as caught:
        tape.with_limits(memory=1).gradient(1)
    assert tape.with_limits(memory=caught.value.minimum).gradient(1) == tape.gradient(1)


def test_trust_ncg_solves_a_rosenbrock_problem_of_a_thousand_variables():
    start = np.tile([1.2, 0.8], 500)
    tape = advm.record(rosenbrock, start)
    assert_allclose(tape.hvp(start, start), optimize.rosen_hess_prod(start, start), rtol=1e-12)
    result = optimize.minimize(tape, start, method="trust-ncg", jac=tape.gradient, hessp=tape.hvp)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_least_squares_fits_with_a_sparse_jacobian():
    times = np.linspace(0, 2, 6)
    truth = np.random.default_rng(0).uniform(0.5, 2, 201)

    def curves(p):
        return p[:100, None] * np.exp(-p[100:200, None] * times) + p[200]

    data = curves(truth)
    tape = advm.record(lambda p: (curves(p) - data).ravel(), np.ones(201))
    fit = optimize.least_squares(
        tape, np.ones(201), lambda p: tape.jacobian(p, sparse=True), gtol=1e-12, xtol=1e-12
    )
    assert fit.jac.nnz == 3 * 600
    assert_allclose(fit.x, truth, atol=1e-6)


def text(vector):
    return ",".join(map(repr, vector.tolist()))


def assert_same_bits_as_the_command_line(command, path):
    tape = advm.load(path)
    random = np.random.default_rng(0)
    x = tape.inputs.values * random.uniform(0.99, 1.01, len(tape.inputs))
    v, w = random.normal(size=len(x)), random.normal(size=len(tape.outputs))
    vectors = f"--at={text(x)}", f"--direction={text(v)}", f"--weights={text(w)}"
    mode = "--mode=tangent-over-adjoint"
    printed = json.loads(command("advm", "run", mode, path, *vectors, "--format=json"))
    result = tape.tangent_over_adjoint(x, v, w)
    for field in FIELDS:
        assert np.array(printed[field], float).tobytes() == getattr(result, field).tobytes()
    return result, (x, v, w)


def test_a_python_tape_runs_in_the_command_line_with_the_same_bits(command, tmp_path):
    def function(x):
        return np.cumsum(np.exp(x) / np.linalg.norm(x)), np.maximum(x, 0.5) @ np.tanh(x)

    tape = advm.record(function, np.linspace(0, 1, 100))
    tape.save(tmp_path / "tape.bin")
    loaded, vectors = assert_same_bits_as_the_command_line(command, tmp_path / "tape.bin")
    original = tape.tangent_over_adjoint(*vectors)
    assert original.tangent_over_adjoint.tobytes() == loaded.tangent_over_adjoint.tobytes()


@pytest.mark.parametrize("name", ["tapes/libor.bin", "models/option.adm"])
def test_rust_tapes_and_models_run_here_with_the_same_bits(command, repository, name):
    assert_same_bits_as_the_command_line(command, repository / "corpus" / name)


def test_the_command_line_shows_the_python_line_of_a_failed_guard(command, tmp_path):
    advm.record(lambda speed: speed if speed > 0 else 0, 1.0).save(tmp_path / "tape.bin")
    report = command("advm", "run", tmp_path / "tape.bin", "--at=-1", status=3)
    assert os.path.basename(__file__) in report


def test_an_nl_file_loads(tmp_path):
    header = (
        "g3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 0\n 0 2\n 0 0\n 0 0 0 0 0\n"
    )
    body = "O0 0\no2\nv0\nv1\nx2\n0 2\n1 3\nb\n3\n3\nk1\n0\nG0 2\n0 0\n1 1\n"
    (tmp_path / "product.nl").write_text(header + body)
    assert_array_equal(advm.load(tmp_path / "product.nl").gradient([5, 7]), [7, 6])


def test_bad_files_raise_typed_errors(tape, tmp_path):
    with pytest.raises(FileNotFoundError, match="missing"):
        advm.load(tmp_path / "missing.bin")
    with pytest.raises(FileNotFoundError):
        tape.save(tmp_path / "missing" / "tape.bin")
    tape.save(tmp_path / "tape.bin")
    (tmp_path / "cut.bin").write_bytes((tmp_path / "tape.bin").read_bytes()[:-9])
    with pytest.raises(advm.TapeFileError):
        advm.load(tmp_path / "cut.bin")
    (tmp_path / "typo.adm").write_text("input x = 1\noutput y = x * z\n")
    with pytest.raises(advm.ModelError) as caught:
        advm.load(tmp_path / "typo.adm")
    assert (caught.value.line, caught.value.column) == (2, 16)


def test_a_panic_becomes_an_ordinary_exception(capfd):
    too_short = np.array([1.0], object)
    with pytest.raises(advm.InternalError, match="bug in advm"):
        advm._core.matmul(too_short, too_short, (2, 2, 2))
    assert capfd.readouterr().err == ""


def test_tapes_pickle(tape):
    assert_array_equal(pickle.loads(pickle.dumps(tape)).jacobian(X), tape.jacobian(X))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_replays_after_its_parent_used_threads():
    tape = advm.record(rosenbrock, np.ones(10))
    points = np.random.default_rng(0).normal(size=(20_000, 10))
    expected = tape.gradient(points)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(tape.gradient, (points,)).get(60), expected)


def test_one_tape_serves_many_threads():
    tape = advm.record(lambda x, k: k * rosenbrock(x), np.ones(500), parameters={"k": 1})
    points = np.random.default_rng(0).normal(size=(200, 500))
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda k: tape.gradient(points[k], parameters=[k]), range(200))
    for k, result in enumerate(results):
        assert_allclose(result, k * optimize.rosen_der(points[k]), rtol=1e-9, atol=1e-8)


ENDLESS = """
import threading, time, advm, numpy as np
def endless(x, steps):
    step = lambda index, state: (index + 1, np.sin(state[1]))
    return advm.repeat_while(lambda state: state[0] < steps, step, (0, x), limit=10**15)[1]
tape = advm.record(endless, 1.0, parameters={"steps": 1})
# This thread speaks only if the replay lets go of the GIL.
threading.Timer(0.3, lambda: print("running", flush=True)).start()
try:
    tape(1.0, parameters={"steps": 1e14})
except KeyboardInterrupt:
    print("stopped", tape(0.0))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_long_replay_releases_the_gil_and_stops_at_ctrl_c():
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    arguments = [sys.executable, "-c", restore + ENDLESS]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped 0.0\n"
        finally:
            watchdog.cancel()
            process.kill()


def test_check_takes_a_step_and_a_tolerance() -> None:
    tape = advm.record(lambda x: np.sin(1e6 * x), 1.0)
    assert isinstance(tape.check(), advm.CheckReport)
    assert not tape.check()
    assert tape.check(step=1e-9)
    assert tape.check(tolerance=1.0)
    with pytest.raises(advm.InputError, match="step"):
        tape.check(step=0.0)
