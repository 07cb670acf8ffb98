"""Decisions under SLURM, whose variables are set as sbatch and srun set them."""

import os
import signal

import pytest
import torch
from rig import TINY_PHANTOM, refusal, run

from neuropil.artifacts.run_folder import read_metrics
from neuropil.conf.composing import read_group
from neuropil.cores import usable_cores
from neuropil.errors import UserError
from neuropil.training import ranks
from neuropil.training.callbacks import LastCheckpoint
from neuropil.training.requeueing import requeueing_on_signal
from neuropil.training.trainer import build_trainer, describe_trainer

pytestmark = pytest.mark.slow

SHORT = f"train {TINY_PHANTOM} data.shape=[5,32,32] checkpoint_every=1 trainer.max_steps=2"


@pytest.fixture
def slurm(monkeypatch):
    """Sets SLURM's variables, without their prefix, and those that every job has."""
    monkeypatch.setattr("lightning_fabric.utilities.rank_zero.rank_zero_only.rank", 0)

    def set_variables(line=""):
        for pair in f"JOB_ID=77 JOB_NAME=a NTASKS=1 NNODES=1 PROCID=0 LOCALID=0 {line}".split():
            monkeypatch.setenv(f"SLURM_{pair.partition('=')[0]}", pair.partition("=")[2])

    return set_variables


def trainer_of(devices, nodes=1):
    given = {"accelerator": "cpu", "precision": "32-true", "devices": devices, "num_nodes": nodes}
    return build_trainer(read_group("trainer", "ddp") | given, [])


@pytest.mark.parametrize(
    "line",
    [
        "NTASKS=1",
        "NTASKS=4 NTASKS_PER_NODE=4",
        "NTASKS=1 NTASKS_PER_NODE=1",
        "NTASKS_PER_NODE=1 STEP_NUM_TASKS=1 STEP_NUM_NODES=1",  # as in a job of sweep=slurm
    ],
)
def test_ranks_that_srun_has_not_started_are_started(line, slurm):
    slurm(line)
    trainer = trainer_of(4)
    assert ranks.must_start(trainer)
    assert describe_trainer(trainer).startswith("cpu, float32, 4 ranks")


def test_each_task_of_srun_is_a_rank_also_without_ntasks_per_node(slurm):
    slurm("NTASKS=8 STEP_NUM_TASKS=8 STEP_NUM_NODES=2 NODEID=1 LOCALID=2 STEP_NODELIST=gpu[07-08]")
    trainer = trainer_of(4, 2)
    assert not ranks.must_start(trainer)
    assert (trainer.global_rank, trainer.world_size) == (6, 8)
    assert trainer.strategy.cluster_environment.main_address == "gpu07"


def test_one_task_on_each_node_starts_the_ranks_of_that_node(slurm, monkeypatch):
    slurm("NTASKS=2 STEP_NUM_TASKS=2 STEP_NUM_NODES=2 NODEID=1 PROCID=1")
    assert ranks.must_start(trainer_of(4, 2))
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert not ranks.must_start(trainer := trainer_of(4, 2))
    assert trainer.global_rank == 7


def test_tasks_that_the_trainer_has_no_ranks_for_are_refused(slurm):
    slurm("NTASKS=4 STEP_NUM_TASKS=4 STEP_NUM_NODES=1")
    with pytest.raises(UserError, match=r"trainer.devices=4 trainer.num_nodes=1"):
        trainer_of(1)


@pytest.mark.parametrize(
    ("line", "bound_to", "cores"),
    [
        ("CPUS_ON_NODE=16", 128, 4),
        ("", 8, 2),
        ("CPUS_ON_NODE=24 CPUS_PER_TASK=6 STEP_NUM_TASKS=4", 6, 6),
        ("CPUS_ON_NODE=24 STEP_NUM_TASKS=4", 24, 6),
    ],
)
def test_four_ranks_share_the_cores_of_their_job(line, bound_to, cores, slurm, monkeypatch):
    slurm(line)
    monkeypatch.setattr("neuropil.cores._quota", lambda: 0)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(bound_to)), raising=False)
    assert usable_cores(4) == cores


def test_only_gloo_waits_long_and_it_serves_where_nccl_is_absent(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    backend, patience = ranks.backend_for(torch.device("cuda"))
    assert (backend, patience.total_seconds()) == ("nccl", 1800)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: False)
    assert ranks.backend_for(torch.device("cuda"))[0] == "gloo"


@pytest.mark.slow
def test_a_requeued_job_resumes_its_own_run_and_no_other_does(slurm, tmp_path, monkeypatch, capsys):
    def preempt(self, trainer, save=LastCheckpoint._save):
        save(self, trainer)
        raise SystemExit(143)

    def steps(folder):
        return [row["step"] for row in read_metrics(folder / "metrics.csv") if "train/loss" in row]

    slurm()
    monkeypatch.chdir(tmp_path)
    line, first = f"{SHORT} overwrite=true", tmp_path / "runs" / "2020-01-01_00-00-00"
    with monkeypatch.context() as patched:
        patched.setattr(LastCheckpoint, "_save", preempt)
        with pytest.raises(SystemExit, match="143"):
            run(line, run_dir=first)
    assert capsys.readouterr().err.startswith("cpu, ")
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes((first / "checkpoints/last.ckpt").read_bytes())
    assert "hpc_ckpt_1.ckpt" in refusal(line, run_dir=tmp_path)

    slurm("RESTART_COUNT=1")
    run(line)
    assert "Resuming at step 1 in runs/2020" in capsys.readouterr().err
    run(line)
    assert "finished before" in capsys.readouterr().err
    assert (list(first.parent.iterdir()), steps(first)) == ([first], [1, 2])

    slurm("RESTART_COUNT=1 JOB_ID=78")
    run(line)
    (other,) = set(first.parent.iterdir()) - {first}
    assert steps(other) == [1, 2]


def test_the_signal_before_the_time_limit_requeues_this_task_alone(slurm, tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n')
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    for task in "01":
        slurm(f"ARRAY_JOB_ID=70 ARRAY_TASK_ID=7 PROCID={task}")
        with requeueing_on_signal():
            signal.raise_signal(signal.SIGUSR1)
    assert (tmp_path / "calls").read_text() == "requeue 70_7\n"
