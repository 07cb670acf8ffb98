"""Decisions about GPUs, made against hardware that is faked."""

import tomllib

import pytest
import torch
from packaging.requirements import Requirement
from rig import REPOSITORY

from neuropil import gpus
from neuropil.conf.composing import read_group
from neuropil.errors import UserError
from neuropil.hardware import choose_device, explaining_full_memory, what_runs
from neuropil.models.unet.module import AffinityUNet
from neuropil.training.trainer import build_trainer

CPU = torch.device("cpu")


@pytest.fixture
def gpu(monkeypatch):
    """Fakes four GPUs of this compute capability, and a build of PyTorch for Turing and later."""

    def install(capability):
        answers = {
            "is_available": True,
            "device_count": 4,
            "get_device_capability": capability,
            "get_device_name": "Some GPU",
            "get_arch_list": ["sm_75", "sm_80", "sm_90", "sm_100", "compute_120"],
        }
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)

    return install


@pytest.mark.parametrize(("capability", "usable"), [((7, 0), 0), ((8, 9), 4), ((13, 0), 4)])
def test_a_gpu_counts_only_if_pytorch_has_kernels_for_it(capability, usable, gpu):
    gpu(capability)
    assert gpus.usable_gpus() == usable


def test_a_gpu_without_kernels_is_left_alone_and_the_line_says_why(gpu):
    gpu((7, 0))
    assert choose_device("auto") == CPU
    line = what_runs(CPU, torch.float32, "2 ranks")
    assert line.startswith("cpu, float32, 2 ranks. The GPU is unused: PyTorch")
    assert "no kernels for the Some GPU (compute capability 7.0)" in line
    with pytest.raises(UserError, match="no kernels"):
        choose_device("cuda")


def test_the_line_tells_of_gpus_that_are_left_idle(gpu):
    gpu((8, 0))
    cuda = torch.device("cuda")
    assert what_runs(cuda, torch.bfloat16, "4 ranks", 4) == "cuda (Some GPU), bfloat16, 4 ranks"
    assert "It uses 1 of 4 GPUs. Do so." in what_runs(cuda, torch.bfloat16, "1 rank", 1, "Do so.")
    assert "the CPU was asked for" in what_runs(CPU, torch.float32, "1 rank")


@pytest.mark.parametrize(
    ("cuda", "variables", "cause"),
    [
        (None, {}, "built without CUDA"),
        ("13.0", {"SLURM_JOB_ID": "1"}, "--gpus-per-node=1"),
        ("13.0", {"CUDA_VISIBLE_DEVICES": ""}, "CUDA_VISIBLE_DEVICES"),
        ("13.0", {}, "nvidia-smi"),
    ],
)
def test_a_gpu_that_pytorch_does_not_see_is_explained(cuda, variables, cause, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(gpus, "_device_files", list)
    assert what_runs(CPU, torch.float32, "1 rank") == "cpu, float32, 1 rank"
    monkeypatch.setattr(gpus, "_device_files", lambda: ["nvidia0"])
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr("os.environ", variables)
    assert cause in what_runs(CPU, torch.float32, "1 rank")


def test_on_windows_a_gpu_is_known_by_its_driver(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setenv("SYSTEMROOT", str(tmp_path))
    monkeypatch.setattr("sys.platform", "win32")
    assert gpus.why_unusable() is None
    (tmp_path / "System32").mkdir()
    (tmp_path / "System32" / "nvcuda.dll").touch()
    assert "built without CUDA" in gpus.why_unusable()


def test_training_takes_the_device_that_inference_takes_on_apple_silicon(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("pytorch_lightning.accelerators.MPSAccelerator.is_available", lambda: True)
    trainer = build_trainer(read_group("trainer", "default"), [])
    assert trainer.strategy.root_device == choose_device("auto") == CPU


def test_32_bits_are_not_tf32_and_the_programs_choice_comes_back():
    assert torch.backends.cudnn.allow_tf32
    with AffinityUNet.create((30, 12, 12), widths=(2,)).predicting():
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


def test_full_memory_gets_a_remedy_and_no_traceback():
    with pytest.raises(UserError, match=r"memory. Do less"), explaining_full_memory("Do less."):
        raise torch.OutOfMemoryError


@pytest.mark.parametrize(
    ("name", "refused", "allowed"),
    [
        ("torch", "2.9.1", "2.10.0"),
        ("scipy", "1.14.1", "1.15.0"),
        ("filelock", "4.6.0", "4.7.0"),
        ("numpy", "2.1.3", "2.2.0"),
        ("zarr", "3.1.0", "3.1.3"),
    ],
)
def test_releases_that_are_known_to_fail_are_not_installed(name, refused, allowed):
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text("utf-8"))["project"]
    (wanted,) = [r.specifier for r in map(Requirement, project["dependencies"]) if r.name == name]
    assert (refused in wanted, allowed in wanted) == (False, True)
