import functools
import shutil
import sys

import my_lab
import numpy as np
import pytest
import torch
from rig import TINY_PHANTOM, refusal, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from neuropil import api
from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.artifacts.run_folder import read_metrics
from neuropil.errors import UserError
from neuropil.volumes import open_volume

pytestmark = pytest.mark.slow

MINE = """\
# @package _global_
defaults:
  - override /logger: tensorboard
model:
  architecture:
    network: {_target_: my_lab.Net, width: 6}
  recipe:
    loss: {_target_: my_lab.Loss}
    optimizer: {_target_: torch.optim.RAdam, lr: 0.002}
    scheduler: {_target_: torch.optim.lr_scheduler.StepLR, step_size: 3}
data:
  transforms: [{_target_: my_lab.Flip}]
callbacks:
  watch: {_target_: my_lab.Watch}
"""
TINY = TINY_PHANTOM.replace("logger=csv", "")


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "mine.yaml").write_text(MINE)
    my_lab.USED.clear()
    my_lab.SEEN.clear()
    run(f"train {TINY}", experiment=folder / "mine.yaml", run_dir=folder / "run")
    return folder / "run", dict(my_lab.USED), list(my_lab.SEEN)


def test_every_part_of_an_experiment_is_used(own_run):
    folder, used, seen = own_run
    assert used["loss"] == 4
    assert used["flip"] >= 8
    logged = [
        r["validation/voi"] for r in read_metrics(folder / "metrics.csv") if "validation/voi" in r
    ]
    assert [voi for voi, *_ in seen] == pytest.approx(logged)
    assert [rest for _, *rest in seen] == [["RAdam", 0.002], ["RAdam", pytest.approx(0.0002)]]
    assert (
        read_checkpoint(folder / "checkpoints/last.ckpt")["state_dict"]["training_loss.scale"] != 1
    )


def test_tensorboard_gets_scores_and_pictures(own_run):
    events = EventAccumulator(str(own_run[0] / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("validation/voi")] == [2, 4]
    assert {"train/loss", "tuned/voi", "train/dead_units"} <= set(events.Tags()["scalars"])
    assert len(events.Images("validation/overlay")) == 2
    assert not (own_run[0] / "wandb").exists()


def test_a_run_with_own_parts_resumes_but_not_with_others(own_run, tmp_path):
    shutil.copytree(own_run[0], tmp_path / "run")
    line = (
        f"train {TINY} experiment={own_run[0].parent}/mine.yaml run_dir={tmp_path}/run resume=true"
    )
    assert "started with model.recipe.loss=my_lab.Loss" in refusal(f"{line} model.recipe.loss=null")
    run(line, trainer__max_steps=6)
    assert read_checkpoint(tmp_path / "run/checkpoints/last.ckpt")["global_step"] == 6


def test_an_own_network_needs_trust_and_then_segments_any_shape(
    own_run, tissue, tmp_path, monkeypatch
):
    np.save(tmp_path / "odd.npy", tissue[0][:3, :37, :41])
    monkeypatch.delitem(sys.modules, "my_lab")
    line = f"infer checkpoint={own_run[0]}/checkpoints/best.ckpt input={tmp_path}/odd.npy"
    message = refusal(line, output=tmp_path / "a.h5")
    assert "my_lab.Net" in message
    assert "trust=true" in message
    assert "my_lab" not in sys.modules
    run(f"{line} trust=true tta=true", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").shape == (3, 37, 41)
    assert api.load(own_run[0] / "checkpoints/best.ckpt", trust=True).multiple == (1, 2, 2)


def test_what_only_training_needs_is_imported_only_to_train_with_trust(
    tissue, tmp_path, monkeypatch
):
    scores = api.train(
        TINY_PHANTOM.split(),
        run_dir=tmp_path,
        model={
            "recipe": {"loss": my_lab.Loss, "optimizer": functools.partial(torch.optim.SGD, lr=0.1)}
        },
    )
    monkeypatch.delitem(sys.modules, "my_lab")
    model = api.load(scores["checkpoint"])
    assert model.segment(tissue[0][:2]).labels.any()
    assert isinstance(model.configure_optimizers()["optimizer"], torch.optim.SGD)
    with pytest.raises(UserError, match=r"my_lab\.Loss.*trust=true"):
        model.build_loss()
    assert "my_lab" not in sys.modules


@pytest.mark.parametrize(
    "target",
    [
        "torch.nn.Conv3d",
        "neuropil.models.lightning.LightningModule",  # merely imported there
        "neuropil.networks.tiling.predict_tiled",  # no class
        "neuropil.networks.any_shape.AnyShape",  # ours, but with a foreign argument
    ],
)
def test_without_trust_only_our_own_network_classes_are_built(target, tmp_path):
    checkpoint = read_checkpoint("snemi3d-fast")
    network = {"_target_": target}
    if target.endswith("AnyShape"):
        network["part"] = [{"_target_": "os.mkdir", "path": str(tmp_path / "made")}]
    checkpoint["neuropil"]["model"]["architecture"]["network"] = network
    torch.save(checkpoint, tmp_path / "a.ckpt")
    with pytest.raises(UserError, match="trust=true"):
        api.load(tmp_path / "a.ckpt")
    assert "trust=true" in refusal(
        f"train {TINY_PHANTOM}", init=tmp_path / "a.ckpt", run_dir=tmp_path / "r"
    )
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("model.architecture.network._target_=my_lab.Nett", "Cannot import 'my_lab.Nett'"),
        ("model.architecture.network._target_=my_lab.Net", "missing 1 required"),
        ("model.architecture.network._target_=my_lab.Shrinking", "into (1, 8, 30, 30, 30), not"),
        (
            "model.architecture.network={_target_:my_lab.Net,width:2} "
            "model.architecture.multiple=[1,1,1]",
            "multiple=",
        ),
        ("model.architecture.network=my_lab.Net", "give a class, as in"),
        ("model.recipe.loss._target_=my_lab.Unreduced", "a tensor of one number"),
        ("model.recipe.loss._target_=my_lab.Flip", "must be a Module"),
        ("model.recipe.optimizer={_target_:torch.optim.SGD,rate:1}", "cannot make SGD"),
        (
            "model.recipe.loss._target_=torch.nn.BCEWithLogitsLoss",
            "forward(logits, targets, weights)",
        ),
        ("model.recipe.optimizer=adam", "give 'adamw'"),
        ("model.recipe.scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("data.transforms=[{_target_:my_lab.Crop}]", "Crop gives patch.image the shape"),
        ("callbacks.watch._target_=my_lab.Flip", "must be a Callback"),
        ("logger._target_=my_lab.Absent", "Cannot import"),
        ("trainer.max_step=3", "Did you mean max_steps?"),
    ],
)
def test_a_wrong_part_gets_a_short_message_before_the_first_step(option, message, tmp_path):
    said = refusal(f"train {TINY_PHANTOM} {option}", run_dir=tmp_path)
    assert message in said
    assert len(said) < 450
    assert not read_metrics(tmp_path / "metrics.csv")


def test_from_python_parts_may_be_lists_functions_and_keep_numpy_state(tmp_path):
    my_lab.USED.clear()
    api.train(
        TINY.split(),
        run_dir=tmp_path,
        logger=["tensorboard", "csv"],
        callbacks=["early_stopping", my_lab.KeepsNumPy],
        data={"transforms": [functools.partial(my_lab.brighten, by=100)]},
    )
    states = read_checkpoint(tmp_path / "checkpoints/last.ckpt")["callbacks"]
    assert states["KeepsNumPy"] == {"mean": 1.5}
    assert any(name.startswith("EarlyStopping") for name in states)
    assert my_lab.USED["brighten"] >= 800
    assert list(tmp_path.glob("tensorboard/events*"))


def test_early_stopping_ends_a_run_that_is_then_tuned_and_scored(tmp_path):
    stopping = "callbacks=early_stopping callbacks.early_stopping.patience=1"
    stopping += " callbacks.early_stopping.min_delta=99"
    run(
        f"train {TINY_PHANTOM} {stopping} trainer.max_steps=50 trainer.num_sanity_val_steps=1",
        run_dir=tmp_path,
    )
    assert read_checkpoint(tmp_path / "checkpoints/last.ckpt")["global_step"] == 4
    assert (tmp_path / "scores.json").exists()


def test_averaged_weights_are_the_ones_that_are_kept(tmp_path):
    more = "callbacks=weight_averaging"
    more += " callbacks.each._target_=pytorch_lightning.callbacks.ModelCheckpoint"
    run(f"train {TINY_PHANTOM} {more} trainer.val_check_interval=4", run_dir=tmp_path)
    best, last = (
        read_checkpoint(tmp_path / f"checkpoints/{name}.ckpt") for name in ("best", "last")
    )
    kept = best["state_dict"]["network.head.weight"]
    assert torch.equal(kept, last["state_dict"]["network.head.weight"])
    assert not torch.equal(kept, last["current_model_state"]["network.head.weight"])
    assert api.load(next(tmp_path.glob("each/*.ckpt"))).offsets


def test_a_trainer_that_counts_epochs_and_never_validates_still_gives_a_model(tmp_path):
    options = "trainer.max_epochs=2 trainer.limit_train_batches=2 trainer.limit_val_batches=0"
    run(f"train {TINY_PHANTOM} trainer.max_steps=99 {options}", run_dir=tmp_path)
    assert read_checkpoint(tmp_path / "checkpoints/best.ckpt")["global_step"] == 4
