"""Keeping a Dask cluster at work, on loopback."""

import time

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status

from neuropil.inference.blockwise import cluster
from neuropil.inference.blockwise.cluster import TaskFailed, run_all
from neuropil.inference.blockwise.engine import Engine

pytestmark = pytest.mark.slow

ENGINE = Engine("local", None, None, 1, threads=1, retries=0, patience=20)


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def in_threads(**options):
    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **here, **options)


def test_a_worker_that_dask_has_paused_for_memory_goes_on(monkeypatch):
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", 0.1)
    with in_threads(memory_limit="10MB", silence_logs=50) as here, Client(here) as client:
        (state,) = here.scheduler.workers.values()
        wait_until(lambda: state.status == Status.paused)
        assert sorted(run_all(client, abs, range(3), ENGINE)) == [0, 1, 2]


def test_a_long_task_is_not_waited_for_in_silence(monkeypatch, caplog):
    monkeypatch.setattr(cluster, "SECONDS_BETWEEN_LINES", 0.5)
    caplog.set_level("INFO", "neuropil")
    with in_threads(silence_logs=False) as here, Client(here) as client:
        list(run_all(client, lambda _: time.sleep(1.3), [0], ENGINE))
    assert "The workers are busy" in caplog.text


def test_tasks_go_on_after_a_failure_unless_all_seem_to_fail(monkeypatch):
    monkeypatch.setattr(cluster, "_HOPELESS", (3, -1))
    with in_threads(silence_logs=50) as here, Client(here) as client:
        done = []
        with pytest.raises(TaskFailed, match="division") as failed:
            done.extend(run_all(client, lambda n: 1 / n, range(6), ENGINE))
        assert (sorted(done), failed.value.number) == ([1, 2, 3, 4, 5], 0)
        with pytest.raises(TaskFailed) as failed:
            list(run_all(client, lambda n: n / 0, range(50), ENGINE))
        assert failed.value.count == 3


@pytest.mark.parametrize("processes", [1, 2])
def test_a_slurm_job_that_ends_is_replaced(processes, stand_in_slurm, tmp_path):
    """The workers are threads here, under the names that the job's script would give them."""
    from distributed import Worker

    async def start(job):
        words = job.read_text().split()
        name, suffixes = words[words.index("--name") + 1], ["-0", "-1"] if processes > 1 else [""]
        address = slurm.scheduler_address
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 1}
        return [await Worker(address, name=name + each, **options) for each in suffixes]

    def jobs():
        return sorted(tmp_path.glob("job.*"), key=lambda path: path.stat().st_mtime_ns)

    keep = f'cp "$1" {tmp_path}/new.$$; mv {tmp_path}/new.$$ {tmp_path}/job.$$'
    stand_in_slurm(f'[ "$1" = --test-only ] && exit; {keep}; echo Submitted batch job $$')
    options = {"memory": "8GB", "processes": processes}
    options["scheduler_options"] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    engine = Engine("slurm", None, None, 2, threads=1, retries=0, patience=20, slurm=options)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "150ms"}),
        cluster._slurm(engine) as slurm,
    ):
        wait_until(lambda: len(jobs()) == 2)
        for round_ in (1, 2):  # the other job waits in the queue all along
            workers = slurm.sync(start, jobs()[-1])
            for worker in workers:
                time.sleep(0.3)
                assert len(jobs()) == 1 + round_
                slurm.sync(worker.close)
            wait_until(lambda: len(jobs()) == 2 + round_)  # noqa: B023
        assert len(slurm.worker_spec) == 2
