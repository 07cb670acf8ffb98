import pytest
import torch
from distributed import LocalCluster


@pytest.fixture
def scheduler():
    """The address of a Dask cluster in this process, which starts at once."""
    threads = torch.get_num_threads()  # which a worker sets
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}
    options |= {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        yield cluster.scheduler_address
    torch.set_num_threads(threads)
