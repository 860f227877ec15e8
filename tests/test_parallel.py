"""Results depend on the seed alone: not on workers, chunks or the backend."""

import os
from functools import partial

import joblib
import numpy as np
import pytest
from support import fit, make_panel, quietly
from threadpoolctl import threadpool_info, threadpool_limits

from panelcf import _parallel
from panelcf._parallel import Execution, run
from panelcf.inference import schemes


def everything(**options):
    res = quietly(fit, make_panel(), method="ife", r=(0, 2), nboots=24, **options)
    tests = res.placebo_test().se, res.permutation_test(12).draws
    return np.concatenate(
        [res.bse, res.cv_table["score"], res.dynamic().bse, *map(np.ravel, tests)]
    )


@pytest.fixture(scope="module")
def serial():
    return everything(n_jobs=1)


@pytest.fixture
def spreads(monkeypatch):
    """Counts the batches of work that leave this process, which none does for being slow."""
    for name in ("_WORTH_WORKERS", "_WORTH_WARM_WORKERS"):
        monkeypatch.setattr(_parallel, name, np.inf)
    calls, spread = [], _parallel._spread
    monkeypatch.setattr(_parallel, "_spread", lambda *given: calls.append(1) or spread(*given))
    monkeypatch.setattr(_parallel, "_last_spread", -np.inf)
    return calls


def test_processes(serial, spreads, monkeypatch):
    for name in ("_WORTH_WORKERS", "_WORTH_WARM_WORKERS"):
        monkeypatch.setattr(_parallel, name, 0)
    np.testing.assert_array_equal(everything(n_jobs=2), serial)
    assert len(spreads) >= 4


def test_threads_and_other_chunks(serial, spreads, monkeypatch):
    monkeypatch.setattr(_parallel, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(schemes, "_CACHED", 0)
    with joblib.parallel_config(backend="threading", n_jobs=3):
        np.testing.assert_array_equal(everything(), serial)
    assert len(spreads) == 4


def blas_threads(_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_limited_during_work_and_restored_after():
    with threadpool_limits(2):
        before = blas_threads(None)
        assert run(blas_threads, range(2), Execution(1), "") == [{1}, {1}]
        assert blas_threads(None) == before


def test_the_progress_bar(capsys):
    fit(make_panel(), method="ife", r=2, nboots=3, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    fit(make_panel(), method="ife", r=2, nboots=3)
    assert capsys.readouterr() == ("", "")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.wait_for_workers(2)
        yield client


def test_dask(serial, spreads, client):
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(everything(), serial)
    assert len(spreads) == 4


def test_dask_sends_the_panel_once(client, monkeypatch):
    """How often workers then copy it among themselves is the scheduler's affair."""
    here, sent = os.getpid(), []

    class Counted:
        def __reduce__(self):
            sent.append(1)
            return str, ("panel",)

    def arrival(payload, item):
        return os.getpid() != here and payload

    monkeypatch.setattr(_parallel, "_CHUNK_SECONDS", 0)
    with joblib.parallel_config(backend="dask"):
        assert run(partial(arrival, Counted()), range(40), Execution(), "")[1:] == ["panel"] * 39
    assert len(sent) == 1


def test_dask_survives_a_lost_worker(serial, client, tmp_path, monkeypatch):
    marker = tmp_path / "died"

    def dying(task, items):
        if 15 in items and not marker.exists():
            marker.touch()
            os._exit(1)
        return [(task if callable(task) else task.result())(item) for item in items]

    monkeypatch.setattr(_parallel, "_run_chunk", dying)
    with joblib.parallel_config(backend="dask"):
        result = everything()
    assert marker.exists()
    np.testing.assert_array_equal(result, serial)
