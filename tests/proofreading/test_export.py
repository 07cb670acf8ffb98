import csv

import numpy as np
import pytest
from rig import TINY_RUN, refusal, run

from neuropil.annotations.skeletons.formats import parse_swc
from neuropil.proofreading import shapes
from neuropil.proofreading.shapes import as_obj, as_swc
from neuropil.publishing import plan
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow


def surface(text):
    rows = [line.split() for line in text.splitlines()]
    vertices, faces = (
        np.array([row[1:] for row in rows if row[0] == kind], float) for kind in "vf"
    )
    return vertices, faces.astype(int) - 1


@pytest.mark.parametrize("size", [VoxelSize(10, 10, 10), VoxelSize(30, 6, 6)])
def test_a_box_s_mesh_encloses_its_volume_at_its_place(size):
    vertices, faces = surface(as_obj(np.ones((20, 30, 60), bool), (5, 0, 100), size))
    volume = np.linalg.det(vertices[faces]).sum() / 6  # positive if the faces look outwards
    assert volume == pytest.approx(20 * 30 * 60 * np.prod(size), rel=0.05)
    centre = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
    assert centre[::-1] / size == pytest.approx([14.5, 14.5, 129.5], abs=0.1)


def test_two_rods_are_two_trees_along_their_axes():
    mask = np.zeros((5, 25, 200), bool)
    mask[:, :5] = mask[:, 20:] = True
    tracing = parse_swc(as_swc(mask, (10, 0, 0), VoxelSize(10, 10, 10)))
    nodes = tracing.nodes * tracing.unit / 10
    assert len(nodes) - len(tracing.edges) == 2
    assert np.median(nodes[:, 0]) == pytest.approx(12)
    assert np.median(np.abs(nodes[:, 1] - 12)) == pytest.approx(10)
    assert np.ptp(nodes[:, 2]) > 190


def test_one_voxel_has_both_shapes():
    voxel = np.ones((1, 1, 1), bool), (0, 0, 0), VoxelSize(30, 6, 6)
    assert len(surface(as_obj(*voxel))[1]) == 8
    assert len(parse_swc(as_swc(*voxel)).nodes) == 1


@pytest.mark.parametrize("bits", [23, 14])
def test_a_neuron_is_as_long_in_an_export_as_when_it_is_published(
    bits, store_rods, tmp_path, monkeypatch
):
    assert shapes._BLOCK_BITS == plan._BLOCK_BITS
    for module in (shapes, plan):
        monkeypatch.setattr(module, "_BLOCK_BITS", bits)
    run(f"proofread graph={store_rods()} export={tmp_path}/out objects=[7,8]")
    run(
        f"publish segmentation={tmp_path}/out/corrected.h5:labels meshes=false engine=memory",
        output=tmp_path / "site",
    )
    with (tmp_path / "site/segments.csv").open() as file:
        rows = {row["id"]: row for row in csv.DictReader(file)}
    for name in "78":
        tracing = parse_swc((tmp_path / f"out/{name}.swc").read_text())
        length = np.linalg.norm(np.subtract(*tracing.nodes[tracing.edges.T]), axis=1).sum()
        (published,) = (float(value) for key, value in rows[name].items() if "length" in key)
        assert length == pytest.approx(published, rel=1e-3)
        assert length > 0.5


def test_the_export_of_a_region_trains_a_model(rods, tmp_path):
    run(f"infer model=hypergraph input={rods}:raw start=[1,10,20]", output=tmp_path / "a.h5")
    line = f"proofread image={rods}:raw segmentation={tmp_path}/a.h5 export={tmp_path}/out"
    run(f"{line} start=[1,30,20] objects=[]")
    file = tmp_path / "out" / "corrected.h5"
    assert (
        open_volume(f"{file}:raw").read() == open_volume(f"{rods}:raw").read()[1:, 30:, 20:]
    ).all()
    assert (
        open_volume(f"{file}:labels").read() == open_volume(tmp_path / "a.h5").read()[:, 20:]
    ).all()
    data = f"data=custom data.image={file}:raw data.labels={file}:labels"
    run(f"train {TINY_RUN} {data}", run_dir=tmp_path / "run")
    assert (tmp_path / "run" / "scores.json").exists()
    assert "exists" in refusal(f"{line} start=[1,30,20]")
    assert "another segmentation or region" in refusal(line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("objects=[5]", "no segment 5"),
        ("segmentation={}/small.h5", "has shape"),
        ("truth={}/small.h5", "has shape"),
        ("edits={}", "no folder of edits"),
        ("boundaries={}/wild.h5", "no boundary map"),
        ("cues=fibsem-ffn", "predicts no boundaries"),
        ("segmentaton=a.h5", "segmentation"),
    ],
)
def test_a_mistake_is_explained(line, message, rods, tmp_path):
    write_volume(tmp_path / "small.h5", np.ones((2, 3, 4), np.uint8))
    write_volume(tmp_path / "wild.h5", np.full((6, 120, 120), 2.0))
    base = f"proofread image={rods}:raw segmentation={rods}:segmentation export={tmp_path}/out"
    assert message in refusal(f"{base} {line.format(tmp_path)}")
    assert not (tmp_path / "out").exists()
