import itertools

import numpy as np
import pytest
from pytorch_lightning import Trainer
from rig import TINY_PHANTOM, run

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.sampling import PatchRequest
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.volumes import Volume, VoxelSize

pytestmark = pytest.mark.slow

SHAPE, VOXELS = (400, 2000, 2000), 2**19


class Vast:
    """Each voxel holds its x, plus 1. It keeps count of those that are read."""

    shape, dtype, voxels_read = SHAPE, np.dtype(np.uint16), 0

    def __getitem__(self, index):
        part = np.broadcast_to(np.arange(1, 2001, dtype=np.uint16), SHAPE)[index]
        self.voxels_read += part.size
        return part


def arrays_of(patch):
    return {"image": patch.image, "labels": patch.labels.astype(np.int64)}


def served(batch_size=1):
    class Data(StackDataModule):
        def open_splits(self):
            stack = Stack(Volume(Vast()), Volume(labels), VoxelSize(10, 10, 10))
            return Splits([stack], [stack])

    labels, data = Vast(), Data(mean=0, std=1, memory_gb=VOXELS * 17 / 1e9)
    data.serve(PatchRequest((8, 8, 8), batch_size, arrays_of), data.preprocessing, seed=0)
    return data, labels


def test_patches_come_from_all_over_a_volume_that_is_never_read_whole():
    data, labels = served()
    patches = [data.patches[index] for index in range(0, 4000, 20)]
    assert labels.voxels_read <= 5 * VOXELS
    assert len({int(patch["labels"].mean()) // 200 for patch in patches}) >= 8
    for patch in patches:
        assert patch["image"] == pytest.approx(patch["labels"].astype(float), abs=1e-2)
    assert (served()[0].patches[3980]["labels"] == patches[-1]["labels"]).all()


def test_a_staged_model_trains_on_tiles(tmp_path):
    small = "model.earlier.architecture.widths=[4,4] model.earlier.recipe.patch=[4,16,16]"
    line = f"train {TINY_PHANTOM} model=3c_lstm_unet {small} model.recipe.patch=[5,16,16]"
    run(f"{line} data.shape=[8,48,48] data.memory_gb=0.0002 data.workers=1", run_dir=tmp_path)
    assert (tmp_path / "scores.json").exists()


@pytest.mark.slow
def test_workers_share_the_tiles_and_give_the_patches_of_one_process():
    def batches(workers):
        data, labels = served(batch_size=3)
        data.workers, data.trainer = workers, Trainer(accelerator="cpu", max_steps=1, logger=False)
        data.patches.turn_length = 7  # so that some batches span two sets of tiles
        loader = data.train_dataloader()
        drawn = [batch["image"] for batch in itertools.islice(loader, 6)]
        return np.stack(drawn), labels.voxels_read, loader.num_workers

    (alone, read_alone, _), (shared, read, workers) = batches(0), batches(2)
    assert (workers, read) == (2, read_alone)
    assert (alone == shared).all()
