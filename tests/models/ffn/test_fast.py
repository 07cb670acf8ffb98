import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rig import rand_error, run
from scipy import ndimage

from neuropil.artifacts.checkpoints import load_model
from neuropil.datamodules.public import FIBSEM, SNEMI3D
from neuropil.models.ffn.fast.network import fold, spread, unfold
from neuropil.models.ffn.settings import logit
from neuropil.volumes import Box, open_volume

pytestmark = pytest.mark.slow

SMALL = (
    "train model=ffn_fast logger=csv data.shape=[10,64,64] model.architecture.image_widths=[16,16] "
    "model.architecture.mask_widths=[16,16] model.architecture.fov=[5,24,24] "
    "model.recipe.objects=2 model.recipe.moves=4 model.recipe.learning_rate=0.01 "
    "model.settings.min_voxels=50 trainer.val_check_interval=9999 trainer.gradient_clip_val=1"
)


@pytest.mark.parametrize("cell", [(2, 2, 2), (1, 2, 2)])
def test_folding_puts_the_voxels_of_a_cell_in_channels_and_back(cell):
    voxels = torch.arange(2 * 4 * 6 * 8).reshape(2, 4, 6, 8)
    cells = fold(voxels, cell)
    assert torch.equal(cells[1, :, 1, 2, 3], voxels[1, cell[0] : 2 * cell[0], 4:6, 6:8].ravel())
    assert torch.equal(unfold(cells, cell), voxels)


@given(st.integers(0, 10**6))
def test_what_a_source_reaches_above_a_level_is_its_connected_component(seed):
    links = torch.from_numpy(np.random.default_rng(seed).normal(size=(3, 3, 4, 5)))
    sources = torch.full((3, 4, 5), -9.0, dtype=torch.float64)
    sources[1, 2, 2] = 9
    grid = np.zeros((5, 7, 9), bool)  # cells at even places, and their links between them
    grid[::2, ::2, ::2], strong = True, links.numpy() > 0.3
    grid[1::2, ::2, ::2], grid[::2, 1::2, ::2] = strong[0, 1:], strong[1, :, 1:]
    grid[::2, ::2, 1::2] = strong[2, :, :, 1:]
    pieces = ndimage.label(grid)[0][::2, ::2, ::2]
    assert np.array_equal(spread(sources, links, 60) > 0.3, pieces == pieces[1, 2, 2])


def test_it_learns_to_flood_and_cannot_do_without_its_mask_network(tissue, tmp_path):
    run(SMALL, trainer__max_steps=300, tune="false", run_dir=tmp_path)
    model, (image, truth) = load_model(tmp_path / "checkpoints/best.ckpt"), tissue
    assert rand_error(model.segment(image).labels, truth) < 0.3  # 0.13 with one thread of AVX2
    image, truth = image[:6, :64, :64], truth[:6, :64, :64]
    for stand_in in (lambda mask: mask, lambda mask: torch.full_like(mask, 5)):
        model.mask_network.forward = lambda features, links, mask, f=stand_in: f(mask)
        assert rand_error(model.segment(image).labels, truth) > 0.6


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 45, 57)])
def test_small_and_odd_volumes_work(tissue, shape):
    assert load_model("fibsem-ffn").segment(tissue[0][Box.of(shape).slices]).labels.shape == shape


def test_shipped_weights_segment_real_tissue(shared, server):
    (stack,) = FIBSEM(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((30, 100, 100), (0, 70, 70)))
    labels = load_model("fibsem-ffn").segment(stack.image).labels
    assert rand_error(labels, stack.labels.read()) < 0.15


def test_shipped_weights_segment_serial_sections(shared, server):
    (stack,) = SNEMI3D(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((8, 256, 256), (6, 300, 300)))
    labels = load_model("snemi3d-ffn").segment(stack.image).labels
    assert rand_error(labels, stack.labels.read()) < 0.07


def neighbours_taken(model, stack, trials=20):
    """How often a step takes half of B, given A's true mask and a centre 3 to 4 voxels inside B."""
    rng, truth, taken = np.random.default_rng(0), stack.labels.read_ids(), []
    with model.predicting():
        context, _ = model.flood_context(model.read_block(stack.image, stack.image.box))
        truth = np.pad(truth, context.core.padding_to(Box.of(context.shape)), "symmetric")
        inner = np.zeros(truth.shape, bool)
        inner[context.positions.slices] = True
        ids, sizes = np.unique(truth[inner & (truth != 0)], return_counts=True)
        while len(taken) < trials:
            a = truth == rng.choice(ids[sizes > 2000])
            distance = ndimage.distance_transform_edt(~a)
            centre = tuple(rng.choice(np.argwhere(inner & (abs(distance - 3.5) <= 0.5))))
            box = model.view.at(centre)
            b = (truth == truth[centre])[box.slices]
            if truth[centre] and min(b.sum(), a[box.slices].sum()) > 500:
                mask = np.where(a[box.slices], logit(0.95), logit(model.pad_value))
                result = context.predict([box], mask[None].astype(np.float32))[0]
                taken.append(np.mean(result[b] > logit(0.6)) > 0.5)
    return sum(taken)


def test_the_mask_names_the_target_and_not_the_centre(shared, server):
    (stack,) = FIBSEM(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((30, 100, 100), (0, 70, 70)))
    assert neighbours_taken(load_model("fibsem-ffn"), stack) <= 2


def test_given_seeds_give_their_objects_alone_unless_filling_is_asked_for(tissue_file, tmp_path):
    line = f"infer checkpoint=fibsem-ffn input={tissue_file}:raw size=[8,64,64] seeds=[[4,30,30]]"
    run(line, output=tmp_path / "a.h5")
    run(line, output=tmp_path / "b.h5", fill="true")
    assert open_volume(tmp_path / "a.h5").read().min() == 0
    assert open_volume(tmp_path / "b.h5").read().min() == 1


def test_other_grey_values_are_pointed_out_and_can_be_given(tissue, tmp_path, capsys):
    for name, shift in {"8": 0, "16": 1000}.items():
        np.save(tmp_path / f"{name}.npy", tissue[0][:4, :40, :40].astype(np.uint16) + shift)

    def infer(name, options=""):
        line = f"infer checkpoint=fibsem-ffn output={tmp_path}/a.h5 overwrite=true {options}"
        run(line, input=tmp_path / f"{name}.npy")
        return open_volume(tmp_path / "a.h5").read(), "mean= and std=" in capsys.readouterr().err

    (expected, _), (given, warned) = infer("8"), infer("16", "mean=1128 std=33")
    assert np.array_equal(given, expected)
    unadapted, warned_of_it = infer("16")
    assert not np.array_equal(unadapted, expected)
    assert (warned_of_it, warned) == (True, False)
