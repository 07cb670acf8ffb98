"""Refusing a job that is too large for the memory."""

import pytest
from rig import refusal

from neuropil.errors import UserError
from neuropil.volumes import limits


def test_the_memory_is_the_least_that_a_job_is_allowed(tmp_path, monkeypatch):
    (group := tmp_path / "jobs" / "one").mkdir(parents=True)
    (group / "memory.max").write_text("max\n")
    (group.parent / "memory.max").write_text("900000000\n")
    (tmp_path / "own").write_text("0::/jobs/one\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.memory_limit() == 900_000_000
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    limits.check_memory("It", 5e8, "Do less.")
    with pytest.raises(UserError, match=r"0\.6 GB.* 0\.5 GB\. Do less"):
        limits.check_memory("It", 6e8, "Do less.")


def test_a_phantom_too_large_for_memory_is_refused(tmp_path):
    assert "smaller shape" in refusal("phantom shape=[10000,10000,10000]", output=tmp_path / "a.h5")
