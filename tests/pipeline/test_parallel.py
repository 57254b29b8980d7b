import os
import threading
import time

import dask
import dask_geopandas
import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import geospclust as gsc
from benchmarks.worlds import draw
from geospclust.parallel import ahead, in_parallel, on_cores, run_jobs
from tests.helpers import fit, fit_world

# Dask's own deprecations and leaked sockets are not ours to fix.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def held_out(rows, n_jobs, folds=4):
    return gsc.evaluate(
        gsc.SpatialClusterRegressor(2), rows, "y", cv=folds, n_jobs=n_jobs
    ).predictions["predicted"]


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(rows):
    one, two = (fit(rows, [2, 3], selection="bic", n_jobs=jobs) for jobs in (None, 2))
    pd.testing.assert_frame_equal(one.selection_, two.selection_, check_exact=True)
    np.testing.assert_array_equal(one.predict(rows), two.predict(rows))


@pytest.mark.slow
def test_one_fit_does_not_depend_on_the_number_of_cores():
    world = draw("regions and field", 200, 5200)  # enough rows for every stage to be shared out
    one, three = (fit_world(world, spatial_effect=True, n_jobs=jobs) for jobs in (1, 3))
    np.testing.assert_array_equal(one.predict(world.test), three.predict(world.test))
    assert one.regions_.geom_equals_exact(three.regions_, 0).all()


def test_pieces_run_at_once_and_keep_their_order():
    meeting = threading.Barrier(2, timeout=30)

    def nested(item):
        meeting.wait()
        return in_parallel(lambda more: item + more, [1, 2])

    with on_cores(2):
        assert in_parallel(nested, [10, 20]) == [[11, 12], [21, 22]]
        with pytest.raises(ZeroDivisionError):
            in_parallel(lambda item: 1 / item, [1, 0, 2])


def test_work_begun_ahead_runs_beside_the_caller_and_only_once():
    meeting, calls = threading.Barrier(2, timeout=30), []

    def task():
        calls.append(meeting.wait())
        return "done"

    with on_cores(2), ahead(task) as result:
        meeting.wait()
        assert result() == "done"
    assert len(calls) == 1


@pytest.mark.parametrize(("cores", "likely"), [(1, True), (2, False)])
def test_work_waits_until_it_is_wanted_if_it_is_unlikely_or_no_core_is_spare(cores, likely):
    with on_cores(cores), ahead(threading.get_ident, likely) as result:
        assert result() == threading.get_ident()


def test_unwanted_work_stops_and_its_errors_are_nobody_s():
    begun, left, steps = threading.Event(), threading.Event(), []

    def task():
        begun.set()
        left.wait(30)
        in_parallel(steps.append, [1])

    with on_cores(2):
        with ahead(task), ahead(lambda: 1 / 0):
            assert begun.wait(30)
        left.set()
        assert in_parallel(abs, [-1, -2]) == [1, 2]
        with ahead(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
            result()
    assert not steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"n_regions": 3}, {"n_regions": 3, "spatial_effect": True}, {"n_regions": "auto"}]
)
def test_a_map_with_no_border_gets_one_answer_whether_or_not_work_is_begun_ahead(settings):
    world = draw("rough, plain", 200, 1500)
    one, two = (fit_world(world, **settings, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.selection_, two.selection_, check_exact=True)
    np.testing.assert_array_equal(one.predict(world.test), two.predict(world.test))


def test_each_job_gets_one_thread(request):
    def threads():
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return {torch.get_num_threads(), *blas}

    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    with threadpool_limits(2):  # the suite itself runs on one thread
        torch.set_num_threads(2)
        assert run_jobs(threads, [(), ()], None) == [{1}, {1}]
        assert threads() == {2}


# The backend forks, of which Python warns from 3.12 on; the mark above lets that pass.
def test_the_multiprocessing_backend_gives_the_same_answer(rows):
    with joblib.parallel_config(backend="multiprocessing"):
        spread = held_out(rows, 2, folds=2)
    np.testing.assert_array_equal(spread, held_out(rows, None, folds=2))


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer_even_when_a_worker_dies(client, rows):
    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                killed.append(pids[busy[0]])
                os.kill(killed[0], 9)
                return
            time.sleep(0.02)

    pids, killed, killer = client.run(os.getpid), [], threading.Thread(target=kill_a_busy_worker)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        spread = held_out(rows, -1)
    killer.join()
    assert killed[0] not in client.run(os.getpid).values()
    np.testing.assert_array_equal(spread, held_out(rows, None))


@pytest.mark.slow
def test_dask_frames_are_predicted_lazily(client, model, rows):
    frame = dask_geopandas.from_geopandas(rows, npartitions=4)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed before being asked")):
        predicted, regions = model.predict(frame), model.predict_region(frame)
    assert predicted.npartitions == regions.npartitions == 4
    np.testing.assert_allclose(predicted.compute(), model.predict(rows))
    np.testing.assert_array_equal(regions.compute(), model.labels_)
    np.testing.assert_array_equal(model.predict_region(frame.geometry).compute(), model.labels_)
    with pytest.raises(gsc.InputError, match="no column 'b'"):
        model.predict(frame.drop(columns="b"))
