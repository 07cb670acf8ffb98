"""Where a process stands among the ranks of a SLURM job."""

import os

from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from neuropil.cores import slurm_number
from neuropil.errors import UserError

LOOPBACK = "127.0.0.1"


def in_slurm_job() -> bool:
    """Tell whether this process is in a SLURM job, and torchrun has not taken over its ranks."""
    in_job = "SLURM_JOB_ID" in os.environ or "SLURM_NTASKS" in os.environ
    return in_job and not TorchElasticEnvironment.detect()


class SlurmStep(LightningEnvironment):
    """Lightning's view of a SLURM job, by the tasks that srun has really started.

    Lightning's own `SLURMEnvironment` counts the tasks that the job was allotted, whether or not
    anything started them. It also leaves checkpoints that later runs load unasked.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tasks = slurm_number("STEP_NUM_TASKS") or 1
        self.nodes = slurm_number("STEP_NUM_NODES") or slurm_number("NNODES") or 1
        self.nodes = min(self.nodes, self.tasks)
        self.task_is_rank = self.tasks > 1

    def expect(self, devices: int, nodes: int) -> None:
        """Check that srun has started one task, or one for each node, or one for each rank."""
        self.task_is_rank = self.tasks > 1 and self.tasks == devices * nodes
        if self.tasks > 1 and (nodes != self.nodes or self.tasks not in (nodes, devices * nodes)):
            each = self.tasks // self.nodes
            wanted = f" trainer.devices={each}" if each > 1 else ""
            raise UserError(
                f"srun has started {self.tasks} tasks on {self.nodes} node(s), but the trainer has "
                f"{devices} device(s) on each of {nodes}. Add trainer=ddp{wanted} "
                f"trainer.num_nodes={self.nodes}, or give srun one task for each node."
            )

    @property
    def creates_processes_externally(self) -> bool:
        """Whether this process is a rank already, so that no other has to be started."""
        return self.task_is_rank or super().creates_processes_externally

    @property
    def main_address(self) -> str:
        """The host at which the ranks meet: the step's first node, or loopback if it has one."""
        names = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", LOOPBACK)
        first = SLURMEnvironment.resolve_root_node_address(names) if self.nodes > 1 else LOOPBACK
        return os.environ.get("MASTER_ADDR", first)

    @property
    def main_port(self) -> int:
        """The port at which the ranks meet. Jobs and steps that share a node get different ones."""
        own = 15000 + (slurm_number("JOB_ID") + 1009 * slurm_number("STEP_ID")) % 15000
        return int(os.environ.get("MASTER_PORT", own))

    def local_rank(self) -> int:
        """Give the number of this rank on its node."""
        return slurm_number("LOCALID") if self.task_is_rank else super().local_rank()

    def node_rank(self) -> int:
        """Give the number of this node."""
        return slurm_number("NODEID") if self.tasks > 1 else super().node_rank()
