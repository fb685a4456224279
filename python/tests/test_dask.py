"""A local cluster gives the results of one process."""

import os

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import advm
from advm.dask import ClusterTape

FIELDS = ("outputs", "tangent", "adjoint", "tangent_over_adjoint")
POINTS = np.random.default_rng(0).uniform(0.5, 2, (1001, 3))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Without an address, the scheduler would still claim port 8787 for its health routes.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, processes=True, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def tape():
    def function(x, k):
        return np.sin(k * x[0]) * x[1] / x[2] if x[2] > 0 else x[0]

    return advm.record(function, np.ones(3), parameters={"k": 1})


@pytest.fixture(scope="module")
def libor(command, tmp_path_factory):
    path = tmp_path_factory.mktemp("libor") / "libor.bin"
    command("advm-corpus", "libor", "--structured", "--size", 150, "-o", path)
    return advm.load(path)


def test_a_batch_has_the_bits_of_one_process(client, tape):
    arguments, parameters = (POINTS, [1, 2, 3]), {"k": POINTS[:, 0]}
    expected = tape.tangent_over_adjoint(*arguments, parameters=parameters)
    with ClusterTape(tape, client, parts=7) as spread:
        found = spread.tangent_over_adjoint(*arguments, parameters=parameters)
        assert_array_equal(spread.gradient(POINTS[0]), tape.gradient(POINTS[0]))
        assert spread.gradient(POINTS[:0]).shape == (0, 3)
    for field in FIELDS:
        assert_array_equal(getattr(found, field), getattr(expected, field))


def test_a_failed_guard_names_its_point_in_the_whole_batch(client, tape):
    points = POINTS.copy()
    points[700, 2] = -1
    with ClusterTape(tape, client, parts=7) as spread:
        with pytest.raises(advm.GuardError, match="at point 700") as caught:
            spread.gradient(points)
        assert list(spread.primal(points, on_error="nan").failures) == [700]
    assert caught.value.file == __file__


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


def test_the_libor_ensemble_adds_up_to_the_result_of_one_process(client, libor):
    assert libor.members == 150
    x = libor.inputs.values * 1.01
    expected = libor.tangent_over_adjoint(x, x)
    with ClusterTape(libor, client, parts=7) as spread:
        found = spread.tangent_over_adjoint(x, x)
        assert_close(spread.gradient([x, 0.99 * x]), libor.gradient([x, 0.99 * x]))
    for field in FIELDS:
        assert_close(getattr(found, field), getattr(expected, field))


def test_each_worker_loads_the_tape_once_and_frees_it(client, tape):
    def held(dask_worker):
        plugins = dask_worker.plugins.items()
        return [id(plugin.tape) for name, plugin in plugins if name.startswith("advm")]

    with ClusterTape(tape, client, parts=8) as spread:
        before = client.run(held)
        spread.gradient(POINTS)
        assert client.run(held) == before
        assert [len(tapes) for tapes in before.values()] == [1, 1]
    assert list(client.run(held).values()) == [[], []]
    with pytest.raises(advm.InputError, match="closed"):
        spread.gradient(POINTS)


def doom_a_worker(client, marker):
    """The first worker to start its second task dies in it, and its first result with it."""

    def arm(dask_worker):
        [tape] = [p.tape for name, p in dask_worker.plugins.items() if name.startswith("advm")]
        evaluate, calls = tape._evaluate, []

        def doomed(*arguments):
            calls.append(None)
            if len(calls) == 2:
                try:
                    marker.touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            return evaluate(*arguments)

        tape._evaluate = doomed

    client.wait_for_workers(2, timeout=60)
    client.run(arm)


def test_a_batch_survives_the_loss_of_a_worker(client, tape, tmp_path):
    with ClusterTape(tape, client, parts=16) as spread:
        doom_a_worker(client, tmp_path / "died")
        assert_array_equal(spread.gradient(POINTS), tape.gradient(POINTS))
        assert (tmp_path / "died").exists()
        client.wait_for_workers(2, timeout=60)
        assert_array_equal(spread.gradient(POINTS), tape.gradient(POINTS))


def test_an_ensemble_survives_the_loss_of_a_worker_with_the_same_bits(client, libor, tmp_path):
    x = libor.inputs.values
    with ClusterTape(libor, client, parts=16) as spread:
        undisturbed = spread.gradient(x)
        doom_a_worker(client, tmp_path / "died")
        assert_array_equal(spread.gradient(x), undisturbed)
        assert (tmp_path / "died").exists()
        client.wait_for_workers(2, timeout=60)
    assert_close(undisturbed, libor.gradient(x))
