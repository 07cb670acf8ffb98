import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from rig import TINY_PHANTOM, chance_of_no_gain, forget, rand_error, refusal, run

from neuropil import api
from neuropil.datamodules.public import SNEMI3D
from neuropil.volumes import Box, Volume, VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow

SMALL = (
    "model=3c_lstm_unet model.architecture.widths=[16,16] model.architecture.image_widths=[16] "
    "model.recipe.patch=[5,32,32] data.shape=[12,96,96] data.stacks=1 logger=csv"
)


@pytest.fixture(scope="module")
def checkpoint(unet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("3c")
    run(f"train {SMALL} trainer.max_steps=120", earlier=unet, run_dir=folder)
    return folder / "checkpoints/best.ckpt"


@pytest.fixture
def command(checkpoint, tissue_file):
    return f"infer checkpoint={checkpoint} input={tissue_file}:raw"


@pytest.fixture
def infer(command, tmp_path):
    def labels(line="", **options):
        run(f"{command} overwrite=true {line}", output=tmp_path / "out.h5", **options)
        with h5py.File(tmp_path / "out.h5") as file:
            return file["segmentation"][:]

    return labels


def test_each_decoding_segments_unseen_tissue(infer, tissue):
    """In so small a volume, a decoding errs by about 0.3 for some seeds and processors."""
    results = [infer(line) for line in ("", "distance=2 decoding=argmax", "mode=stream slab=5")]
    assert all(labels.all() for labels in results)
    errors = [rand_error(labels, tissue[1]) for labels in results]
    assert max(errors) < 0.4
    assert min(errors[:2]) < 0.2


def test_it_learns_to_transfer_seeds_better_than_copying_them(checkpoint, tissue):
    model, (image, truth) = api.load(checkpoint), tissue

    def chance():
        with model.predicting():
            sections, *_ = model.seeded(model.read_block(Volume(image), Box.of(image.shape)))
            moved = model.transfer()(sections[5:10], truth[5], 2)
        return chance_of_no_gain(moved, truth[5], truth[[[6, 7], [4, 3]]], first=truth[5])

    assert chance() < 0.01
    forget(model.network)
    assert chance() > 0.01


def test_the_votes_of_the_shipped_weights_link_real_tissue_better_than_overlap(shared, server):
    (stack,) = SNEMI3D(root=str(shared), mirror=server[1]).splits.validation
    stack = stack.crop(Box.of((8, 256, 256), (6, 300, 300)))
    model = api.load("snemi3d-3c")

    def error(**settings):
        return rand_error(api.segment(model, stack.image, **settings), stack.labels.read())

    stored, by_votes = error(), error(linkage="mean")  # which takes no account of the affinities
    model.transfer = lambda: lambda _, seeds, sides: np.tile(seeds, (sides, model.window, 1, 1))
    assert by_votes < error(linkage="mean")
    assert stored < min(error(), 0.13)


def test_other_options_of_the_transfer_are_not_answered_from_the_cache(checkpoint, tissue):
    model = api.load(checkpoint)
    block = model.read_block(Volume(tissue[0]), Box.of((2, 48, 48)))
    with model.predicting(), model.remembering({}):
        first = model.profile_votes(block)
        model.settings = replace(model.settings, seed_threshold=0.3)
        assert not np.array_equal(first.regions, model.profile_votes(block).regions)


def test_given_objects_are_tracked_both_ways_and_keep_their_ids(infer, tissue, tmp_path):
    truth = tissue[1].astype(np.uint64) + np.uint64(2**63)
    write_volume(tmp_path / "seeds.h5", truth[5:6])
    labels = infer("seed_section=5 start=[3,0,8] size=[5,96,80]", seeds=tmp_path / "seeds.h5")
    truth = truth[3:8, :, 8:88]
    assert np.array_equal(labels[2], truth[2])
    assert set(np.unique(labels)) <= {0, *np.unique(truth[2])}
    assert (labels == truth)[[1, 3]].mean() > 0.7
    moved = (labels == truth) & (truth != truth[2])  # where copying the seeds is wrong
    assert moved[[0, 1, 3, 4]].any(axis=(1, 2)).all()


def test_streaming_takes_no_more_memory_for_a_deeper_volume(command, tissue, tmp_path):
    peaks = []
    for depth in (4, 32, 96):  # the first loads what the others need
        image = np.resize(tissue[0][:, :48, :48], (depth, 48, 48))
        write_volume(tmp_path / f"{depth}.h5", image, VoxelSize(30, 12, 12))
        tracemalloc.start()
        line = f"{command} mode=stream slab=8 mean=128 std=40"
        run(line, input=tmp_path / f"{depth}.h5", output=tmp_path / f"{depth}.tif")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.5 * 64 * 48 * 48 * 8  # half of the further labels
    assert open_volume(tmp_path / "96.tif").read().all()


def test_maxout_and_its_border_net_train_in_one_command(tissue_file, tmp_path):
    line = TINY_PHANTOM.replace(" model.", " model.earlier.").replace("model.", "model.earlier.", 1)
    line += " model=3c_maxout model.architecture.widths=[4] model.recipe.patch=[5,16,16]"
    run(f"train {line}", run_dir=tmp_path)
    line = f"infer checkpoint={tmp_path}/checkpoints/best.ckpt input={tissue_file}:raw"
    run(f"{line} size=[1,21,33]", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").shape == (1, 21, 33)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mode=track", "seeds="),
        ("mode=stream seeds=LABELS", "finds its own seeds"),
        ("seeds=LABELS seed_section=12", "from 0 to 11"),
        ("distance=5", "distance"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(command, line, message, tissue_file, tmp_path):
    line = line.replace("LABELS", f"{tissue_file}:labels")
    assert message in refusal(f"{command} {line}", output=tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())
