"""Starting or joining a Dask cluster, and keeping it fed."""

import itertools
import logging
import queue
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, LocalCluster, SchedulerPlugin
from tornado.ioloop import PeriodicCallback

from neuropil.artifacts.receipts import InputChanged
from neuropil.errors import UserError, install_command
from neuropil.inference.blockwise.engine import Engine
from neuropil.inference.blockwise.forking import deaf_to_interrupts, start_fork_server
from neuropil.progress import SECONDS_BETWEEN_LINES

log = logging.getLogger(__name__)

_SILENT = logging.CRITICAL + 1  # Dask logs critical tracebacks if it is closed while it is busy
_AHEAD = 2000  # tasks that the scheduler knows of at a time
_HOPELESS = 10, 60  # after so many failures in a row, over so many seconds, no more are awaited
_LOOK_SECONDS = 3  # between two looks at the workers


class TaskFailed(Exception):
    """Raised when `count` tasks have failed with no retry left. The first had this `number`."""

    def __init__(self, number: int, cause: BaseException) -> None:
        died = "its worker died each time, perhaps for lack of memory"
        super().__init__(died if isinstance(cause, KilledWorker) else f"{cause}" or repr(cause))
        self.number, self.cause, self.count = number, cause, 1

    @property
    def others(self) -> str:
        """What to say of the other tasks, after the place of the first."""
        return f" (and {self.count - 1} more)" if self.count > 1 else ""


@contextmanager
def connect(engine: Engine, device: str = "auto") -> Iterator[Client]:
    """Yield a client of the engine's Dask cluster, and close any cluster that it started."""
    quiet = {"logging.distributed": "error", "distributed.worker.profile.enabled": False}
    with dask.config.set(quiet), ExitStack() as stack:
        logging.getLogger("distributed").setLevel(_SILENT)
        cluster: Any = engine.address
        if engine.name != "dask":
            start: Any = _slurm if engine.name == "slurm" else _local
            cluster = stack.enter_context(start(engine, device))
        try:
            client = Client(cluster, timeout=min(engine.patience, 30))
        except (OSError, ValueError) as error:
            raise UserError(f"No Dask scheduler answers at {cluster}. Check it.") from error
        stack.callback(client.close)
        yield client


@contextmanager
def _local(engine: Engine, device: str) -> Iterator[LocalCluster]:
    from neuropil.inference.blockwise.workers import local_workers  # needs PyTorch

    workers = local_workers(engine, device)
    forked = not workers.gpus and start_fork_server()  # CUDA does not survive a fork
    method = {"distributed.worker.multiprocessing-method": "forkserver" if forked else "spawn"}
    with dask.config.set(method), local_cluster(workers.count) as cluster:
        yield cluster


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    """Start so many worker processes of one thread each, which listen on loopback."""
    with ExitStack() as stack:
        with deaf_to_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,  # Dask would pause a worker for memory that it cannot free
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=_SILENT,
            )
            stack.enter_context(cluster)
        yield cluster


def _slurm(engine: Engine, device: str = "auto") -> Any:
    from neuropil.hardware import counted  # these need PyTorch, which joining a cluster does not
    from neuropil.inference.blockwise.workers import asks_for_gpu, slurm_options

    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise UserError(
            f"engine=slurm needs dask-jobqueue. Run: {install_command('cluster')}"
        ) from None
    if signal.getsignal(signal.SIGINT) != on_interrupt:  # with its own, Ctrl+C counts as success
        signal.signal(signal.SIGINT, on_interrupt)
    if not shutil.which("sbatch"):
        raise UserError("engine=slurm needs sbatch, which is not on the PATH. Try engine=local.")
    try:
        cluster = SLURMCluster(**(options := slurm_options(engine, device)))
    except (ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"engine.slurm: {error}") from error
    # Dask submits in the background, where a refused job would only look like a long queue.
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        cluster.close()
        raise UserError(f"SLURM refuses the job. Check engine.slurm.\n{trial.stderr.strip()}")
    kind = "with a GPU each" if asks_for_gpu(options) else "without GPUs; device=cuda asks for them"
    log.info("Submitting %s to SLURM, %s", counted(engine.workers or 1, "job"), kind)
    cluster.sync(_JobKeeper(cluster, jobs=engine.workers or 1).begin)
    return cluster


class _JobKeeper(SchedulerPlugin):
    """Keeps a number of jobs in the queue, and replaces each that has lost all its workers.

    Dask's `adapt` does that only for jobs of one worker (dask/distributed 9102).
    """

    def __init__(self, cluster: Any, jobs: int) -> None:
        self.cluster, self.jobs = cluster, jobs
        self.grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        self.last_seen: dict[str, float] = {}

    async def begin(self) -> None:
        self.cluster.scheduler.add_plugin(self)
        self.cluster.scale(jobs=self.jobs)
        timer = PeriodicCallback(self.tend, 1000 * self.grace / 3)
        self.cluster.periodic_callbacks["job-keeper"] = timer  # which the cluster stops
        timer.start()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        job = name if name in self.cluster.worker_spec else name.rpartition("-")[0]
        self.last_seen[job] = time.monotonic()

    async def tend(self) -> None:
        cluster, now = self.cluster, time.monotonic()
        for worker in cluster.scheduler.workers:
            self.add_worker(cluster.scheduler, worker)
        ended = [job for job, moment in self.last_seen.items() if now - moment > self.grace]
        for job in ended:
            del self.last_seen[job]
        ended = [job for job in ended if job in cluster.worker_spec]
        unsubmitted = [name for name, job in cluster.workers.items() if job.job_id is None]
        if ended:
            log.info("Jobs have ended, and are replaced: %d", len(ended))
        if (ended or unsubmitted) and cluster.status.name == "running":
            await cluster.scale_down([*ended, *unsubmitted])
        if cluster.status.name == "running":
            cluster.scale(jobs=self.jobs)


def _never_pause(dask_worker: Any) -> None:
    dask_worker.memory_manager.memory_pause_fraction = float("inf")  # so it also resumes


def _has_workers(client: Client) -> bool:
    """Tell whether there is any worker, and wake those that Dask has paused.

    It pauses a worker until it has spilled its results to disk. Ours hold none, and so would wait
    for ever.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"]
    if paused := [address for address, each in workers.items() if each["status"] == "paused"]:
        log.warning(
            "The worker at %s is near its memory limit. If it dies, give it more memory, or start "
            "anew with a smaller engine.block.",
            paused[0],
        )
        with suppress(OSError, KeyError):  # it has died already
            client.run(_never_pause, workers=paused, on_error="ignore")
    return len(paused) < len(workers)


def run_all(
    client: Client, task: Callable[[int], None], numbers: Iterable[int], engine: Engine
) -> Iterator[int]:
    """Run `task` on the cluster for each of the `numbers`, and yield each as it finishes.

    If one fails, the others go on before `TaskFailed` is raised, unless all seem to fail.
    """
    failed, in_a_row, since = None, 0, 0.0
    for number, cause in _outcomes(client, task, numbers, engine):
        if not cause:
            in_a_row = 0
            yield number
            continue
        if failed:
            failed.count += 1
        else:
            failed = TaskFailed(number, cause)
            if not isinstance(cause, InputChanged):
                log.warning("A task has failed. Any others go on. The cause: %s", failed)
        in_a_row, since = in_a_row + 1, since if in_a_row else time.monotonic()
        if in_a_row >= _HOPELESS[0] and time.monotonic() - since > _HOPELESS[1]:
            break
    if failed:
        raise failed


def _outcomes(
    client: Client, task: Callable[[int], None], numbers: Iterable[int], engine: Engine
) -> Iterator[tuple[int, BaseException | None]]:
    waiting, running = iter(numbers), dict[Future, int]()
    ended = queue.SimpleQueue[Future]()
    alive = looked = latest = time.monotonic()
    silence = SECONDS_BETWEEN_LINES
    try:
        while True:
            for number in itertools.islice(waiting, _AHEAD - len(running)):
                future = client.submit(task, number, retries=engine.retries, pure=False)
                running[future] = number
                future.add_done_callback(ended.put)
            if not running:
                return
            if (now := time.monotonic()) - looked > min(_LOOK_SECONDS, engine.patience):
                alive, looked = now if _has_workers(client) else alive, now
                if now - alive > engine.patience:
                    raise UserError(f"The cluster has had no worker for {engine.patience:g} s.")
            if now - latest > silence:
                state = "The workers are busy" if alive >= looked else "There is no worker"
                log.info("%s. No task has ended for %.0f s", state, now - latest)
                silence *= 2
            try:
                future = ended.get(timeout=1)
            except queue.Empty:
                continue
            if not future.done():  # its worker has died since, and Dask runs it again
                future.add_done_callback(ended.put)
                continue
            alive = latest = time.monotonic()
            yield running.pop(future), future.exception()
    except (OSError, CancelledError) as error:
        raise UserError(f"The scheduler is gone ({error}). Repeat the command.") from error
