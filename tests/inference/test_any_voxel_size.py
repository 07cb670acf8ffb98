from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from rig import rand_error, run

from neuropil import api
from neuropil.inference.adapting import adapt_scale
from neuropil.inference.blockwise.planning import keep_former_scale
from neuropil.models.streaming import stream_volume
from neuropil.volumes import Box, Volume, VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow


def test_finer_voxels_along_all_axes_give_the_same_objects(tissue):
    model, finer = api.load("snemi3d-fast"), tissue[0].repeat(3, 0).repeat(3, 1).repeat(2, 2)
    expected = api.segment(model, tissue[0], voxel_size=(30, 12, 12))
    labels = api.segment(model, finer, voxel_size=(10, 4, 6))
    assert labels.shape == finer.shape
    assert len(np.unique(expected)) > 10
    assert rand_error(labels[::3, 2::3, 1::2], expected) < 0.05
    assert model.preprocessing.voxel_size == (30, 6, 6)


@pytest.mark.parametrize("size", [(12, 17, 17), (75, 7, 7)])
def test_blocks_agree_with_one_piece_on_the_inputs_grid(tissue, tmp_path, size):
    write_volume(str(tmp_path / "a.h5"), tissue[0][:, :64], VoxelSize(*size))
    line = f"infer checkpoint=snemi3d-fast input={tmp_path}/a.h5 start=[1,3,5] size=[10,57,83]"
    run(f"{line} boundaries={tmp_path}/map.h5", output=tmp_path / "whole.h5")
    run(f"{line} engine=local engine.workers=1 engine.block=[6,64,45]", output=tmp_path / "b.zarr")
    whole, blocks, borders = (open_volume(tmp_path / n) for n in ("whole.h5", "b.zarr", "map.h5"))
    assert whole.shape == blocks.shape == borders.shape == (10, 57, 83)
    assert blocks.voxel_size == size
    assert blocks.read().all()
    assert rand_error(blocks.read(), whole.read()) < 0.2
    assert rand_error(np.ones(whole.shape), whole.read()) > 0.2


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_streaming_model_writes_each_section_of_the_input_once(tissue, factor):
    model, volume, box = api.load("snemi3d-fast"), Volume(tissue[0]), Box((1, 2, 3), (11, 20, 30))
    scale = model.preprocessing = replace(model.preprocessing, resampling=(factor, 0.7, 0.7))
    model.stream_sections = lambda read, depth: (
        (z, (block := read(z, z + 1)).image[block.core.slices][0]) for z in range(depth)
    )
    written = []
    stream_volume(model, volume, box, lambda z, section: written.append((z, section)))
    assert [z for z, _ in written] == list(range(10))
    expected = scale.restore(scale.image(volume), volume.box)[box.slices]
    assert np.array_equal([section for _, section in written], expected)


@pytest.mark.parametrize(
    ("stored", "factors"), [("{}", [1, 2, 2]), ('{"resampling": [4, 1.5, 1.5]}', [4, 1.5, 1.5])]
)
def test_a_blockwise_run_from_before_resampling_keeps_its_scale(tmp_path, stored, factors):
    model, size = api.load("snemi3d-fast"), VoxelSize(8, 8, 8)
    adapt_scale(model, "image", size)
    (tmp_path / "run.json").write_text(f'{{"preprocessing": {stored}}}')
    output = SimpleNamespace(beside=lambda _: tmp_path)
    keep_former_scale(model, SimpleNamespace(output=output, voxel_size=size))
    assert model.preprocessing.factors.tolist() == factors
    assert np.allclose(model.preprocessing.model_voxel_size, (30, 12, 12))
