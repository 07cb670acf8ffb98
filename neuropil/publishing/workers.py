"""Where the tasks of a publication run: in this process, or on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from neuropil.artifacts.receipts import InputChanged
from neuropil.cores import usable_cores
from neuropil.errors import UserError
from neuropil.inference.blockwise.engine import IDLE_BYTES, Engine
from neuropil.volumes.limits import memory_limit

Runner = Callable[[Callable[[int], None], Iterable[int]], Iterator[int]]
"""Runs a task for each of some numbers, and yields each as it finishes."""

_WORKER_BYTES = 1.5e9
_FEWEST_BLOCKS = 4  # that make up for the start of workers


def run_here(task: Callable[[int], None], numbers: Iterable[int]) -> Iterator[int]:
    """Run the tasks one after another, in this process."""
    for number in numbers:
        task(number)
        yield number


@contextmanager
def runner(engine: Engine, blocks: int, block_bytes: float = 0) -> Iterator[Runner]:
    """Yield what runs tasks on the `engine`, for a volume of so many `blocks`."""
    is_small = not engine.workers and (usable_cores() == 1 or blocks < _FEWEST_BLOCKS)
    if engine.name == "memory" or (engine.name == "auto" and is_small):
        yield run_here
        return
    # Late, since Dask is slow to import.
    from neuropil.inference.blockwise.cluster import TaskFailed, connect, local_cluster, run_all

    def run_there(task: Callable[[int], None], numbers: Iterable[int]) -> Iterator[int]:
        try:
            yield from run_all(client, task, numbers, engine)
        except TaskFailed as error:
            if isinstance(error.cause, InputChanged):
                raise error.cause from None
            raise UserError(f"Task {error.number}{error.others} failed: {error}") from error

    with ExitStack() as stack:
        if engine.name in ("auto", "local"):  # the workers of `connect` would load PyTorch
            each = max(_WORKER_BYTES, IDLE_BYTES + block_bytes)
            fitting = min(usable_cores(), blocks, int(memory_limit(of_one_process=False) / each))
            cluster = stack.enter_context(local_cluster(engine.workers or max(1, fitting)))
            engine = replace(engine, name="dask", address=cluster.scheduler_address)
        client = stack.enter_context(connect(engine, "cpu"))
        yield run_there
