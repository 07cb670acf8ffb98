"""Letting a sweep go on after a run fails, with any of Hydra's sweepers and launchers."""

import ctypes
import logging
import math
import multiprocessing
import os
import signal
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, cast
from unittest import mock

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from neuropil.artifacts.run_folder import RunFolder
from neuropil.conf.composing import explaining_mistakes
from neuropil.cores import slurm_number
from neuropil.errors import UserError
from neuropil.training.requeueing import requeueing_on_signal
from neuropil.volumes.atomic import check_no_links
from neuropil.volumes.outputs import reserving

log = logging.getLogger(__name__)

_STOPPING = (1, signal.SIGINT, signal.SIGTERM)  # the first is SIGHUP, which Windows lacks
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Outcome:
    """How a run ended: with a validation `error` and its `folder`, or with a `failure`."""

    error: float = math.inf
    folder: str = ""
    failure: str | None = None


class Sweep:
    """Stands between Hydra's sweeper and its launcher, and keeps the outcome of each run.

    To the sweeper, a run that failed has an infinite error. So Optuna avoids its values.
    """

    def __init__(self) -> None:
        self.runs: list[tuple[Sequence[str], Outcome]] = []
        self._held, self._has_begun = ExitStack(), False

    @contextmanager
    def watching(self) -> Iterator["Sweep"]:
        """Take part in any sweep within. At its end, name the best run, and raise if any failed."""
        instantiate = Plugins.instantiate_launcher

        def wrapped(plugins: Plugins, **arguments: Any) -> Any:
            self.launcher: Launcher = instantiate(plugins, **arguments)
            if _is_a_rank():  # it cannot know whether the other ranks would go on
                return _StoppingAtFailure(self.launcher)
            self._begin(arguments["config"])
            return self

        with self._held, mock.patch.object(Plugins, "instantiate_launcher", wrapped):
            try:
                yield self
            except (KeyboardInterrupt, SystemExit):
                if self._has_begun:
                    log.warning("%s", RunFolder(self.folder).how_to_resume)
                raise
            if self.runs:
                self._report()

    def _begin(self, config: DictConfig) -> None:
        self.folder = Path(str(config.hydra.sweep.dir))
        self.criterion = config.get("criterion")
        for path in self.folder.glob("*"):  # Hydra would write through these
            is_hydras = path.name in ("multirun.yaml", "optimization_results.yaml", ".submitit")
            if (is_hydras or path.name.isdecimal()) and (path.is_symlink() or path.is_fifo()):
                raise UserError(
                    f"{path} is a link or a pipe. Delete it, or choose another run_dir."
                )
        check_no_links(self.folder / ".submitit")
        self._held.enter_context(reserving({"run_dir": self.folder / "multirun.yaml"}))
        self._held.enter_context(requeueing_on_signal())
        self._has_begun = True

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """Make a run with each list of overrides, as `Launcher.launch` does."""
        outcomes: Iterator[Outcome]
        if type(self.launcher).__name__ == "BasicLauncher":
            each = (partial(self._run, run, n) for n, run in enumerate(batch, initial_job_idx))
            outcomes = map(_isolated, each)
        else:
            by_submitit = "submitit" in type(self.launcher).__module__
            with _outliving_dead_jobs() if by_submitit else nullcontext():
                outcomes = map(_outcome_of, self.launcher.launch(batch, initial_job_idx))
        returns = []
        for overrides, outcome in zip(batch, outcomes, strict=True):
            if outcome.failure:
                log.warning("Run %d of the sweep failed: %s", len(self.runs), outcome.failure)
            self.runs.append((overrides, outcome))
            returns.append(JobReturn(status=JobStatus.COMPLETED, _return_value=outcome.error))
        return returns

    def _run(self, overrides: Sequence[str], number: int) -> Outcome:
        try:
            with explaining_mistakes():
                return _outcome_of(self.launcher.launch([overrides], number)[0])
        except SystemExit as end:
            if end.code in [128 + each for each in _STOPPING]:
                raise
            return Outcome(failure=f"It called sys.exit({end.code!r}).")
        except Exception as error:
            return _failure(error)

    @property
    def best(self) -> Outcome:
        """The finished run with the least error."""
        return min((each for _, each in self.runs if not each.failure), key=lambda run: run.error)

    def _report(self) -> None:
        shared = set.intersection(*(set(overrides) for overrides, _ in self.runs))
        failed: dict[str, list[str]] = defaultdict(list)
        for number, (overrides, outcome) in enumerate(self.runs):
            own = " ".join(each.lstrip("+") for each in overrides if each not in shared)
            if outcome.failure:
                failed[outcome.failure].append(f"run {number}" + (f" ({own})" if own else ""))
            elif outcome is self.best:
                score = f"{self.criterion} {abs(outcome.error):.4f}"
                log.info("The best run is %s, with %s%s", outcome.folder, score, own and f": {own}")
        if (count := sum(map(len, failed.values()))) == len(self.runs):
            # Optuna would name a failure as the best run.
            (self.folder / "optimization_results.yaml").unlink(missing_ok=True)
        if failed:
            lines = [f"  {', '.join(runs)}: {failure}" for failure, runs in failed.items()]
            heading = f"{count} of the {len(self.runs)} runs in {self.folder} failed."
            raise UserError("\n".join([heading, *lines]))


@dataclass(frozen=True)
class _StoppingAtFailure:
    launcher: Launcher

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        returns: list[JobReturn] = []
        for number, overrides in enumerate(batch, initial_job_idx):
            returns += self.launcher.launch([overrides], number)
            if returns[-1].status != JobStatus.COMPLETED:
                raise returns[-1]._return_value
        return returns


def _is_a_rank() -> bool:
    """Tell whether srun, torchrun or the user has started this command once for each rank."""
    by_torchrun = os.environ.get("WORLD_SIZE", "1") != "1"
    return by_torchrun or "NODE_RANK" in os.environ or slurm_number("STEP_NUM_TASKS") > 1


def output_folder(hydra_config: Any) -> str:
    """Give the folder of a sweep's run as text. Reading the option would resolve `${` in it."""
    return cast(dict[str, str], OmegaConf.to_container(hydra_config.runtime))["output_dir"]


def _outcome_of(result: JobReturn) -> Outcome:
    if result.status != JobStatus.COMPLETED:
        return _failure(result._return_value)
    error = math.inf if result.return_value is None else result.return_value
    return Outcome(error, output_folder(cast(DictConfig, result.hydra_cfg).hydra))


def _failure(error: BaseException) -> Outcome:
    if isinstance(error, UserError):
        return Outcome(failure=str(error))
    log.warning("%s", "".join(traceback.format_exception(error)).rstrip())
    return Outcome(failure=f"{type(error).__name__}: {error}".splitlines()[0])


@contextmanager
def _outliving_dead_jobs() -> Iterator[None]:
    """Give a failure for a job of submitit's that was killed. It would abandon all the others."""
    import submitit  # an extra, which the launcher has brought

    results = submitit.Job.results

    def results_or_failure(job: Any) -> list[Any]:
        try:
            return results(job)
        except submitit.core.utils.UncompletedJobError:
            error = UserError(f"Job {job.job_id} ended without a result. See {job.paths.stderr}.")
            return [JobReturn(status=JobStatus.FAILED, _return_value=error)]

    with mock.patch.object(submitit.Job, "results", results_or_failure):
        yield


def _isolated(run: Callable[[], Outcome]) -> Outcome:
    """Make a run in a process of its own, so that a crash or a spoilt GPU context ends only it.

    Forking is not safe off Linux, or once PyTorch may have started threads. Then it runs here.
    """
    if sys.platform != "linux" or "torch" in sys.modules:
        return run()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (process := context.Process(target=_send_outcome, args=(run, sender))).start()
    sender.close()
    try:
        with receiver, suppress(EOFError):
            return receiver.recv()
    except BaseException:
        process.join(1)  # it may have got the same signal
        process.terminate()
        raise
    finally:
        process.join()
    code = process.exitcode or 0
    if (number := code - 128 if code > 0 else -code) in _STOPPING:
        raise SystemExit(128 + number)
    cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
    hint = " It may have run out of memory." if -code == signal.SIGKILL else ""
    return Outcome(failure=f"Its process {cause}.{hint}")


def _send_outcome(run: Callable[[], Outcome], sender: Connection) -> None:
    # A sweep that is killed leaves no run behind.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    try:
        sender.send(run())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
