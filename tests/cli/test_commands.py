import argparse

import hydra
import pytest
from omegaconf import OmegaConf
from rig import REPOSITORY, refusal, run

from neuropil.artifacts.building import build, build_model, parse
from neuropil.cli.main import COMMANDS
from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.training.run import Training
from neuropil.volumes import VoxelSize

pytestmark = pytest.mark.slow

CONF = REPOSITORY / "neuropil" / "conf"
CHOICES = [
    f"{group}={path.relative_to(CONF / group).with_suffix('')}"
    for group in ("data", "model", "trainer", "logger", "callbacks", "experiment")
    for path in sorted((CONF / group).rglob("*.yaml"))
]


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_and_builds(choice):
    given = ["data.image=a", "data.labels=b"] if choice == "data=custom" else []
    with hydra.initialize_config_module("neuropil.conf", version_base="1.3"):
        config = hydra.compose("train", [choice, "run_dir=a", *given])
    job = parse(Training, OmegaConf.to_container(config, resolve=True))
    assert build(job.data, StackDataModule, "data").downscale >= 1
    model = build_model(job.model, Preprocessing(VoxelSize(30, 6, 6)))
    assert min((model if model.learns else model.earlier).patch_request().shape) >= 1


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_an_example(command, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        run(f"{command} --help")
    assert f"neuropil {command} " in capsys.readouterr().out


def test_missing_options_and_mistyped_commands_are_explained():
    assert "input=... and output=..." in refusal("infer checkpoint=a")
    assert "Give checkpoint=..." in refusal("infer input=a.h5 output=b.h5")
    assert "Did you mean evaluate?" in refusal("evalute")


def test_train_reads_its_arguments_where_argparse_checks_each_help_text(monkeypatch):
    """Python 3.14 does, and one of Hydra's texts is no string."""

    def add_and_check(self, *names, add=argparse.ArgumentParser.add_argument, **options):
        self._check_help(action := add(self, *names, **options))
        return action

    parser = argparse.ArgumentParser
    monkeypatch.setattr(parser, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    monkeypatch.setattr(parser, "add_argument", add_and_check)
    assert "Did you mean seed?" in refusal("train sed=1")
