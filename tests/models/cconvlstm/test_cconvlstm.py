import numpy as np
import pytest
from rig import chance_of_no_gain, forget, rand_error, refusal, run

from neuropil import api
from neuropil.datamodules.public import SNEMI3D
from neuropil.models.cconvlstm import module
from neuropil.models.cconvlstm.moving_windows import in_moving_windows
from neuropil.volumes import Box, open_volume, write_volume

pytestmark = pytest.mark.slow

SMALL = (
    "train model=cconvlstm model.architecture.widths=[4,4,8,8,8] model.recipe.patch=[2,64,64] "
    "model.recipe.batch_size=2 model.settings.clip=2 data.shape=[12,96,96] data.stacks=1 logger=csv"
)


@pytest.fixture(scope="module")
def trained_tracker(unet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cconvlstm")
    run(
        f"{SMALL} model.architecture.variant=stn trainer.max_steps=250",
        model__architecture__widths="[8,8,8,8,8]",  # a narrower one now and then learns nothing
        model__recipe__patch="[3,64,64]",
        earlier=unet,
        run_dir=folder,
    )
    return folder / "checkpoints/best.ckpt"


@pytest.fixture
def command(trained_tracker, tissue_file):
    return f"infer checkpoint={trained_tracker} input={tissue_file}:raw"


@pytest.mark.parametrize("line", ["outlines=watershed", "outlines=masks"])
def test_both_kinds_of_outline_segment_unseen_tissue(command, line, tissue, tmp_path):
    run(f"{command} {line}", output=tmp_path / "a.h5")
    labels = open_volume(tmp_path / "a.h5").read()
    assert labels.all()
    assert rand_error(labels, tissue[1]) < 0.3


def test_it_learns_to_follow_masks_better_than_copying_them(trained_tracker, tissue, tmp_path):
    model, (image, truth) = api.load(trained_tracker), (each[4:7] for each in tissue)
    np.save(tmp_path / "first.npy", truth[:1])

    def followed():
        options = {"mode": "follow", "new_objects": False, "seeds": str(tmp_path / "first.npy")}
        labels = api.segment(model, image, **options)
        assert np.array_equal(labels[0], truth[0])
        return labels

    learned = followed()
    forget(model.network)
    unlearned = followed()
    model.network.step = lambda sections, masks, states: 20 * masks - 10
    copied = followed()
    assert chance_of_no_gain(learned, copied, truth, first=truth[0]) < 0.01
    assert chance_of_no_gain(unlearned, copied, truth, first=truth[0]) > 0.01


def test_shipped_weights_segment_real_tissue(shared, server):
    (stack,) = SNEMI3D(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((8, 256, 256), (6, 300, 300)))
    model = api.load("snemi3d-cconvlstm")

    def error(mode):
        return rand_error(api.segment(model, stack.image, mode=mode), stack.labels.read())

    with model.earlier.remembering({}):
        errors = [error("vote"), error("follow")]
        forget(model.network)  # the votes then get far by the earlier stage alone
        assert max(errors) < min(0.08, error("vote"))


def test_given_objects_keep_their_ids_up_and_down(command, tissue, tmp_path):
    truth = np.where(tissue[1], tissue[1].astype(np.uint64) + np.uint64(2**63), 0)
    write_volume(tmp_path / "seeds.h5", truth[5:6])
    line = f"{command} seed_section=5 start=[3,0,8] size=[5,96,80]"
    run(line, seeds=tmp_path / "seeds.h5", output=tmp_path / "a.h5")
    labels, truth = open_volume(tmp_path / "a.h5").read(), truth[3:8, :, 8:88]
    right = [np.mean((a == b)[b != 0]) for a, b in zip(labels, truth, strict=True)]
    assert right[2] == 1
    assert min(right) > 0.6
    copied = [np.mean((truth[2] == each)[each != 0]) for each in truth]
    assert all(right[z] > copied[z] for z in (0, 1, 3, 4))
    assert labels.all()


def test_one_small_section_needs_no_tracking(command, tmp_path):
    run(f"{command} size=[1,21,33]", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").read().all()


def test_true_masks_give_way_to_its_own_after_a_quarter_of_the_steps(unet, tmp_path, monkeypatch):
    taught = []

    def watched(network, sections, masks, truth, corners):
        taught.append(truth is not None)
        return in_moving_windows(network, sections, masks, truth, corners)

    monkeypatch.setattr(module, "in_moving_windows", watched)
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
