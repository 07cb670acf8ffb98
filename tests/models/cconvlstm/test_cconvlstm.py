import numpy as np
import pytest
import torch
from rig import rand_error, refusal, run

from neuropil.models.cconvlstm.network import Tracker
from neuropil.volumes import open_volume, write_volume

SMALL = (
    "train model=cconvlstm model.architecture.widths=[4,4,8,8,8] model.recipe.patch=[2,64,64] "
    "model.recipe.batch_size=2 model.settings.clip=2 data.shape=[12,96,96] data.stacks=1 logger=csv"
)


@pytest.fixture(scope="module")
def command(unet, tissue_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cconvlstm")
    run(
        f"{SMALL} model.architecture.variant=stn trainer.max_steps=120",
        earlier=unet,
        run_dir=folder,
    )
    return f"infer checkpoint={folder}/checkpoints/best.ckpt input={tissue_file}:raw"


@pytest.mark.parametrize("line", ["outlines=watershed", "outlines=masks"])
def test_it_learns_to_segment_unseen_tissue(command, line, tissue, tmp_path):
    run(f"{command} {line}", output=tmp_path / "a.h5")
    labels = open_volume(tmp_path / "a.h5").read()
    assert labels.all()
    assert rand_error(labels, tissue[1]) < 0.3


def test_given_objects_keep_their_ids_up_and_down(command, tissue, tmp_path):
    truth = np.where(tissue[1], tissue[1].astype(np.uint64) + np.uint64(2**63), 0)
    write_volume(tmp_path / "seeds.h5", truth[5:6])
    line = f"{command} seed_section=5 start=[3,0,8] size=[5,96,80]"
    run(line, seeds=tmp_path / "seeds.h5", output=tmp_path / "a.h5")
    labels, truth = open_volume(tmp_path / "a.h5").read(), truth[3:8, :, 8:88]
    right = [np.mean((a == b)[b != 0]) for a, b in zip(labels, truth, strict=True)]
    assert right[2] == 1
    assert min(right) > 0.6
    assert labels.all()


def test_one_small_section_needs_no_tracking(command, tmp_path):
    run(f"{command} size=[1,21,33]", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").read().all()


def test_true_masks_give_way_to_its_own_after_a_quarter_of_the_steps(unet, tmp_path, monkeypatch):
    taught, forward = [], Tracker.forward

    def watched(self, clip, reference, truth=None):
        if torch.is_grad_enabled():
            taught.append(truth is not None)
        return forward(self, clip, reference, truth)

    monkeypatch.setattr(Tracker, "forward", watched)
    run(f"{SMALL} data.shape=[3,32,32] trainer.max_steps=8", earlier=unet, run_dir=tmp_path)
    assert taught == [True] * 2 + [False] * 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.recipe.patch=[2,96,96]", "multiples of 64"),
        ("model.architecture.variant=stx", "stc"),
        ("model.recipe.encoder_weights=microsoft/resnet-50", "encoder=resnet50"),
        ("model.architecture.encoder=resnet50 model.recipe.encoder_weights=a.pth", "no file"),
    ],
)
def test_a_mistake_is_explained_before_any_training(line, message, tmp_path):
    assert message in refusal(f"{SMALL} {line}", run_dir=tmp_path / "run")
    assert not list(tmp_path.iterdir())
