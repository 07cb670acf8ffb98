from contextlib import nullcontext

import pytest

from neuropil.inference.blockwise import cluster, driver


@pytest.fixture
def without_dask(monkeypatch):
    """Runs the tasks of block-wise inference one after the other, in this process."""

    def outcomes(_, task, numbers, __):
        for number in numbers:
            try:
                task(number)
            except Exception as error:
                yield number, error
            else:
                yield number, None

    monkeypatch.setattr(cluster, "_outcomes", outcomes)
    monkeypatch.setattr(driver, "connect", lambda *_: nullcontext())
    monkeypatch.setattr(driver, "_what_runs", lambda *_: "")
