import functools

import my_lab
import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from rig import run

from neuropil import api
from neuropil.artifacts.checkpoints import save_model
from neuropil.datamodules.custom import Custom
from neuropil.errors import UserError
from neuropil.models.boundary.module import BoundaryNet
from neuropil.models.cconvlstm.module import RecurrentTracker
from neuropil.models.cross_classification.module import CrossClassification
from neuropil.models.ffn.fast.module import FastFFN
from neuropil.models.ffn.module import FFN
from neuropil.models.hypergraph.edges import BoostedEdges
from neuropil.models.hypergraph.module import HypergraphTracer
from neuropil.models.merging.module import LearnedMerging
from neuropil.models.unet.module import AffinityUNet
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow

SIZE = (30, 12, 12)
QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "precision": 32,
}
NET = functools.partial(my_lab.Net, width=2)
FAMILIES = {
    AffinityUNet: {"widths": (4, 4), "patch": (4, 16, 16)},
    BoundaryNet: {"design": "vd2d", "patch": (1, 8, 8)},
    FFN: {"depth": 1, "width": 2, "fov": (3, 17, 17)},
    FastFFN: {"image_widths": (4,), "mask_widths": (4,), "fov": (3, 16, 16), "moves": 2},
    CrossClassification: {"widths": (4,), "image_widths": (4,), "patch": (5, 16, 16)},
    RecurrentTracker: {"widths": (2,) * 5, "slots": 2, "patch": (2, 64, 64)},
    LearnedMerging: {"trees": 6, "patch": (4, 32, 32)},
    BoostedEdges: {"trees": 2, "patch": (1, 32, 32)},
}
STAGED = (CrossClassification, RecurrentTracker, LearnedMerging, HypergraphTracer)


@pytest.fixture(scope="module")
def stack(tissue, tmp_path_factory):
    path = tmp_path_factory.mktemp("stack") / "a.h5"
    for key, array in zip(["raw", "labels"], tissue, strict=True):
        write_volume(f"{path}:{key}", array[:10, :40, :40], VoxelSize(*SIZE))
    return {"image": f"{path}:raw", "labels": f"{path}:labels"}


def create(kind, **options):
    torch.manual_seed(0)
    earlier = {"earlier": api.load("snemi3d-fast")} if kind in STAGED else {}
    return kind.create(SIZE, downscale=1, **earlier, **FAMILIES.get(kind, {}), **options)


def fit(model, data, folder):
    best = ModelCheckpoint(folder, monitor="validation/voi")
    trainer = Trainer(
        max_steps=2, val_check_interval=2, num_sanity_val_steps=0, callbacks=[best], **QUIET
    )
    trainer.fit(model, datamodule=data)
    return trainer, best


def test_shipped_weights_are_fine_tuned_and_the_result_segments(stack, tmp_path):
    model = api.load("snemi3d-fast")
    assert model(torch.zeros(2, 1, 3, 21, 30)).shape == (2, 8, 3, 21, 30)
    before = model.network.stem[1].running_mean.clone()
    best = ModelCheckpoint(tmp_path, monitor="validation/voi", save_weights_only=True)
    trainer = Trainer(max_steps=4, val_check_interval=2, callbacks=[best], **QUIET)
    trainer.fit(model, datamodule=Custom(**stack, voxel_size=(10, 10, 10)))
    assert not torch.equal(before, model.network.stem[1].running_mean)
    scale = api.load(best.best_model_path).preprocessing
    assert (scale.voxel_size, scale.downscale) == ((10, 10, 10), 1)
    run("infer", checkpoint=best.best_model_path, input=stack["image"], output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").read().max() > 1


@pytest.mark.parametrize("kind", [*FAMILIES, HypergraphTracer])
def test_every_family_fits_validates_tests_and_predicts(kind, stack, tmp_path):
    model = create(kind)
    data = Custom(**stack, test_image=stack["image"], test_labels=stack["labels"])
    trainer = Trainer(enable_checkpointing=False, **QUIET)
    if model.learns:
        trainer, best = fit(model, data, tmp_path)
        model = kind.load_from_checkpoint(best.best_model_path)
        (scores,) = trainer.validate(model, datamodule=data, verbose=False)
        assert scores["validation/voi"] == pytest.approx(float(best.best_model_score))
    (labels,) = trainer.predict(model, datamodule=data)
    (scores,) = trainer.test(model, datamodule=data, verbose=False)
    assert scores["test/voi"] == pytest.approx(api.score(labels, stack["labels"])["voi"])


@pytest.mark.parametrize("kind", [each for each in FAMILIES if each.takes_loss])
def test_every_family_with_a_network_takes_a_users_network_and_loss(kind, stack, tmp_path):
    model = create(kind, network=NET, loss=my_lab.Loss, optimizer=torch.optim.RAdam)
    (net,) = (each for each in model.modules() if isinstance(each, my_lab.Net))
    before = net.fine.weight.clone()
    _, best = fit(model, Custom(**stack), tmp_path)
    assert not torch.equal(before, net.fine.weight)
    assert model.training_loss.scale != 1
    image = open_volume(stack["image"]).read()[:3, :21, :23]
    loaded = api.load(best.best_model_path, trust=True)
    (loaded_net,) = (each for each in loaded.modules() if isinstance(each, my_lab.Net))
    assert torch.equal(loaded_net.fine.weight, net.fine.weight)  # the labels may be one segment
    assert np.array_equal(loaded.segment(image).labels, model.segment(image).labels)


def test_trees_refuse_another_loss(stack, tmp_path):
    with pytest.raises(UserError, match="fixed loss"):
        fit(create(BoostedEdges, loss=my_lab.Loss), Custom(**stack), tmp_path)


def test_a_network_that_was_given_as_an_object_is_given_again_to_load(stack, tmp_path):
    model = create(AffinityUNet, network=my_lab.Net(1, 8, 2))
    path = fit(model, Custom(**stack), tmp_path)[1].best_model_path
    with pytest.raises(UserError, match=r"network=\.\.\."):
        api.load(path, trust=True)
    loaded = AffinityUNet.load_from_checkpoint(path, network=my_lab.Net(1, 8, 2))
    assert torch.equal(loaded.network.head.weight, model.network.head.weight)


def test_released_checkpoints_open_by_their_class_alone():
    assert (
        AffinityUNet.load_from_checkpoint("snemi3d-unet", decoder="mean").settings.decoder == "mean"
    )
    with pytest.raises(UserError, match="holds a AffinityUNet, not a FFN"):
        FFN.load_from_checkpoint("snemi3d-unet")
    with pytest.raises(UserError, match="Did you mean widths"):
        AffinityUNet.create(SIZE, width=3)


def test_a_network_with_a_least_size_segments_fewer_sections_too(tissue):
    model = create(AffinityUNet, network=my_lab.Resizing)
    assert model.segment(tissue[0][:3, :9, :9]).labels.shape == (3, 9, 9)


def test_a_trainer_needs_an_end_and_validates_at_it(stack, tmp_path):
    model, best = create(AffinityUNet), ModelCheckpoint(tmp_path, monitor="validation/voi")
    with pytest.raises(UserError, match="max_steps"):
        Trainer(max_epochs=1, enable_checkpointing=False, **QUIET).fit(model, Custom(**stack))
    trainer = Trainer(max_steps=2, callbacks=[best], **QUIET)
    trainer.fit(model, Custom(**stack))
    save_model(api.load(best.best_model_path), tmp_path / "plain.ckpt", {})
    fresh = create(AffinityUNet)
    assert not torch.equal(fresh.network.head.weight, model.network.head.weight)
    (scores,) = trainer.validate(fresh, Custom(**stack), tmp_path / "plain.ckpt")
    assert torch.equal(fresh.network.head.weight, model.network.head.weight)
    assert scores["validation/voi"] == pytest.approx(float(best.best_model_score))


def test_epochs_do_not_replay_patches(stack):
    seen, model = [], create(AffinityUNet)
    model.on_train_batch_start = lambda batch, index: seen.append(float(batch["image"].sum()))
    options = {"max_epochs": 2, "limit_train_batches": 2, "limit_val_batches": 0}
    Trainer(enable_checkpointing=False, **options, **QUIET).fit(model, datamodule=Custom(**stack))
    assert len(set(seen)) == 4


@pytest.mark.parametrize("kind", [FFN, FastFFN])
def test_calling_an_ffn_gives_the_mask_of_the_object_at_the_centre(kind):
    assert create(kind).eval()(torch.randn(2, 1, 5, 19, 21)).shape == (2, 1, 5, 19, 21)
