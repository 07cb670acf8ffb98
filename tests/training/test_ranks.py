"""Training in two processes on the CPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from rig import TINY_PHANTOM, arguments, run

from neuropil.artifacts.building import build, build_model
from neuropil.artifacts.checkpoints import load_model, read_checkpoint
from neuropil.artifacts.run_folder import read_metrics
from neuropil.datamodules.phantom import Phantom
from neuropil.evaluation.scoring import score_stacks

pytestmark = pytest.mark.long

COMMON = (
    "train trainer=ddp trainer.accelerator=cpu trainer.devices=1 trainer.num_nodes=2 logger=csv "
    "trainer.precision=32 trainer.max_steps=3 data.shape=[6,32,32] data.stacks=1 "
    "model.recipe.batch_size=1"
)
UNET = "model.earlier.architecture.widths=[4,4] model.earlier.recipe.patch=[4,16,16]"
FAMILIES = {
    "unet": "model.architecture.widths=[4,4] model.recipe.patch=[4,16,16]",
    "vd2d3d": "model.recipe.patch=[1,8,8] model.earlier.recipe.patch=[1,8,8] "
    "model.earlier.recipe.batch_size=1 data.shape=[5,16,16]",
    "ffn": "model.architecture.depth=1 model.architecture.width=4 trainer.max_steps=40 "
    "model.architecture.fov=[3,13,13] model.architecture.deltas=[1,3,3] "
    "model.settings.winograd=false model.recipe.learning_rate=0.05",
    "ffn_fast": "model.architecture.image_widths=[8,8] model.architecture.mask_widths=[8,8] "
    "model.architecture.fov=[5,24,24] model.recipe.objects=2",
    "3c_lstm_unet": f"{UNET} model.architecture.widths=[4,4] model.architecture.image_widths=[4] "
    "model.recipe.patch=[5,32,32]",
    "learned_merging": f"{UNET} model.recipe.patch=[4,32,32]",
    "cconvlstm": f"{UNET} model.architecture.widths=[4,4,4,4,4] model.recipe.patch=[2,64,64]",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where two nodes of one process each have trained every family."""
    folder = tmp_path_factory.mktemp("ranks")
    commands = {
        name: arguments(f"{COMMON} model={name} {line}", run_dir=folder / name)
        for name, line in FAMILIES.items()
    }
    (folder / "commands.json").write_text(json.dumps(commands))
    meeting = {"NEUROPIL_RENDEZVOUS": (folder / "meet").as_uri(), "GLOO_SOCKET_IFNAME": "lo"}
    shared = os.environ | meeting | {"LOCAL_RANK": "0", "OMP_NUM_THREADS": "1"}
    line = [sys.executable, Path(__file__).with_name("two_ranks.py"), folder]
    ranks = [subprocess.Popen(line, env=shared | {"NODE_RANK": node}) for node in "01"]
    try:
        assert [rank.wait(300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return folder


@pytest.mark.parametrize("name", FAMILIES)
def test_ranks_draw_other_patches_and_keep_equal_weights(name, folder):
    first, second = (json.loads((folder / f"{name}.{node}.json").read_text()) for node in "01")
    assert len(first["patches"]) >= 3
    assert not set(first["patches"]) & set(second["patches"])
    assert first["weights"] == second["weights"] != []


@pytest.mark.parametrize("name", FAMILIES)
def test_the_scores_are_those_of_one_process(name, folder):
    path = folder / name / "checkpoints" / "last.ckpt"
    config, model = read_checkpoint(path)["neuropil"]["config"], load_model(path)
    untuned = build_model(config["model"], model.preprocessing)
    model.settings, model.precision = untuned.settings, 32
    stacks = build(config["data"], Phantom, "data").splits.validation
    alone = score_stacks(stacks, [model.segment(stack.image).labels for stack in stacks])
    (row,) = [r for r in read_metrics(folder / name / "metrics.csv") if "validation/voi" in r]
    assert row["validation/voi"] == pytest.approx(alone["voi"])


def test_one_command_makes_one_folder_and_one_wandb_run_also_when_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = (
        f"train {TINY_PHANTOM} logger=wandb trainer=ddp trainer.accelerator=cpu trainer.devices=2"
    )
    run(line)
    (folder,) = (tmp_path / "runs").iterdir()
    run(f"{line} resume=true trainer.max_steps=6", run_dir=folder)
    steps = [row["step"] for row in read_metrics(folder / "metrics.csv") if "train/loss" in row]
    assert steps == [1, 2, 3, 4, 5, 6]
    ids = [path.stem for path in folder.glob("wandb/offline-run-*/*.wandb")]
    assert ids == [f"run-{(folder / 'wandb_id.txt').read_text()}"] * 2  # once for each command
