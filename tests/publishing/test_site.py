"""What cloud-volume reads from a published folder, against shapes of known measures."""

import csv
import json

import numpy as np
import pytest
from cloudvolume import CloudVolume
from scipy import sparse

from neuropil import api
from neuropil.publishing import plan, pyramid, shards
from neuropil.volumes import Volume, VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow

SIZE, OFFSET = np.array((30, 10, 10)), np.array((7, -33, 1001))
ROD, FORK, BALL, SPECK = 2**64 - 1, 2**53 + 1, 5, 9


def layer(site, name="segmentation", mip=0):
    return CloudVolume(f"file://{site}/{name}", mip=mip, progress=False)


def voxels(volume):
    return np.asarray(volume[volume.bounds])[..., 0].T


def corner(volume):
    return tuple(volume.voxel_offset[::-1])


def table(site):
    with (site / "segments.csv").open() as file:
        return {int(row["id"]): row for row in csv.DictReader(file)}


def parts(edges):
    edges = np.unique(edges, return_inverse=True)[1].reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(edges)), edges.T), (edges.max() + 1,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[0]


def test_labels_and_image_come_back_exactly_and_at_their_place(site, shapes, shapes_file):
    labels, image = layer(site), layer(site, "image")
    assert labels.encoding == "compressed_segmentation"
    assert corner(labels) == corner(image) == tuple(OFFSET)
    assert labels.resolution.tolist() == [10, 10, 30]
    assert np.array_equal(voxels(labels), shapes)
    assert np.array_equal(voxels(image), open_volume(f"{shapes_file}:raw").read())
    assert np.array_equal(open_volume(site / "segmentation").read_ids(), shapes)
    assert not site.with_name("site.partial").exists()


def test_a_coarser_level_covers_the_same_space_though_the_offset_is_odd(site, shapes, shapes_file):
    def cells(array):
        padded = np.pad(array, [(0, 0), (1, 1), (1, 1)], "edge")
        return np.stack([padded[:, y::2, x::2] for y, x in np.ndindex(2, 2)])

    labels, image = layer(site, mip=1), layer(site, "image", mip=1)
    assert (corner(labels), labels.resolution.tolist()) == ((7, -17, 500), [20, 20, 30])
    fine = cells(shapes)
    most = (fine[:, None] == fine).sum(axis=0).max(axis=0)
    assert np.array_equal((fine == voxels(labels)).sum(axis=0), most)
    mean = cells(open_volume(f"{shapes_file}:raw").read()).mean(axis=0)
    assert np.abs(voxels(image) - mean).max() <= 0.5


@pytest.mark.parametrize("key", [ROD, FORK, BALL])
def test_a_mesh_is_one_closed_simplified_surface_around_its_object(site, shapes, key):
    mesh, found = layer(site).mesh.get(key)[key], np.argwhere(shapes == key) + OFFSET
    edges = mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert sorted(map(tuple, edges)) == sorted(map(tuple, edges[:, ::-1]))
    assert parts(edges) == 1
    assert len(mesh.vertices) - len(edges) / 2 + len(mesh.faces) == 2  # Euler's number of a sphere
    corners = (mesh.vertices - mesh.vertices.mean(axis=0)).astype(float)[mesh.faces]
    enclosed = np.linalg.det(corners).sum() / 6  # positive if the triangles face outwards
    assert enclosed == pytest.approx(len(found) * SIZE.prod(), rel=0.05)
    assert mesh.vertices.min(axis=0)[::-1] == pytest.approx(found.min(axis=0) * SIZE, abs=30)
    assert mesh.vertices.max(axis=0)[::-1] == pytest.approx((found.max(axis=0) + 1) * SIZE, abs=30)
    exposed = sum(np.diff(shapes == key, axis=axis).sum() for axis in range(3))
    assert len(mesh.faces) < 2 * exposed / 15


def test_the_mesh_of_a_ball_stays_near_its_radius(site):
    centre = (OFFSET * SIZE + (300, 650, 2560))[::-1]
    radii = np.linalg.norm(layer(site).mesh.get(BALL)[BALL].vertices - centre, axis=1)
    assert np.abs(radii - 150).max() < 20


@pytest.mark.parametrize(
    ("key", "length", "tips", "radius"), [(ROD, 3000, 2, 80), (FORK, 2670, 3, 50)]
)
def test_a_skeleton_is_one_tree_inside_its_object(site, shapes, key, length, tips, radius):
    skeleton = layer(site).skeleton.get(key)
    assert parts(skeleton.edges) == len(skeleton.vertices) - len(skeleton.edges) == 1
    assert (np.bincount(skeleton.edges.ravel()) == 1).sum() == tips
    assert len(skeleton.vertices) < 15
    at = np.floor(skeleton.vertices[:, ::-1] / SIZE).astype(int) - OFFSET
    assert (shapes[tuple(at.T)] == key).all()
    assert skeleton.cable_length() == pytest.approx(length, rel=0.05)
    assert skeleton.radius.max() == pytest.approx(radius, abs=15)
    assert float(table(site)[key]["length_um"]) == pytest.approx(skeleton.cable_length() / 1e3)


def test_the_table_and_the_properties_measure_the_objects_above_the_size(site, shapes):
    rows = table(site)
    assert list(rows) == [BALL, FORK, ROD]
    assert layer(site).mesh.exists([SPECK]) == [None]
    for key, row in rows.items():
        found = np.argwhere(shapes == key) + OFFSET
        assert int(row["voxels"]) == len(found)
        assert float(row["volume_um3"]) == pytest.approx(len(found) * 3e-6)
        assert [int(row[f"start_{axis}"]) for axis in "zyx"] == found.min(axis=0).tolist()
        extent = [float(row[f"extent_{axis}_um"]) for axis in "zyx"]
        assert extent == pytest.approx((np.ptp(found, axis=0) + 1) * SIZE / 1e3)
    folder = site / "segmentation" / layer(site).info["segment_properties"]
    inline = json.loads((folder / "info").read_text())["inline"]
    assert inline["ids"] == list(map(str, rows))
    assert len(inline["properties"]) == 5
    for each in inline["properties"]:
        assert each["values"] == [float(row[each["id"]]) for row in rows.values()]


def test_many_shards_and_groups_lose_no_voxel_and_no_object(monkeypatch, tmp_path):
    monkeypatch.setattr(pyramid, "_CHUNK_BITS", 9)
    monkeypatch.setattr(pyramid, "_SHARD_BITS", 2)
    monkeypatch.setattr(pyramid, "_TOP", 16)
    monkeypatch.setattr(plan, "_VOXELS_A_SHARD", 400)
    monkeypatch.setattr(plan, "GROUP", 3)
    keys = np.random.default_rng(0).integers(1, 2**64, (2, 3, 4), np.uint64)
    keys[:, :, 0] = 0
    ids = keys.repeat(5, 0).repeat(7, 1).repeat(16, 2)
    engine = {"name": "memory", "block": [6, 12, 24]}
    site = api.publish(ids, tmp_path / "site", voxel_size=[20, 20, 20], engine=engine)
    labels = layer(site)
    assert len(list(site.glob("segmentation/20_20_20/*.shard"))) > 8
    assert len(list(site.glob("segmentation/meshes/*.shard"))) == 64
    assert np.array_equal(voxels(labels), ids)
    assert np.array_equal(voxels(layer(site, mip=1))[::3, ::4, ::8], keys)
    assert {key: row["voxels"] for key, row in table(site).items()} == dict.fromkeys(
        keys[keys > 0].tolist(), "560"
    )
    for index in np.argwhere(keys):
        key, middle = int(keys[tuple(index)]), ((index + 0.5) * (100, 140, 320))[::-1]
        for vertices in labels.mesh.get(key)[key].vertices, labels.skeleton.get(key).vertices:
            assert (np.abs(vertices - middle) < (190, 100, 80)).all()


def test_the_hash_is_that_of_cloud_volume():
    from cloudvolume.datasource.precomputed.sharding import ShardingSpecification

    ids = np.random.default_rng(0).integers(0, 2**64, 50, np.uint64) >> np.arange(50, dtype="u8")
    theirs = ShardingSpecification.from_dict((ours := shards.Sharding(9)).info)
    names = [f"{theirs.compute_shard_location(key).shard_number}.shard" for key in ids]
    assert [ours.file_name(shard) for shard in ours.shard_of(ids).tolist()] == names


@pytest.mark.parametrize(
    ("of_labels", "of_image", "corners"),
    [
        ({"start": (1, 2, 3)}, {}, [(1, 2, 3), (0, 0, 0)]),
        ({"offset": (1, 2, 3)}, {}, [(1, 2, 3), (0, 0, 0)]),
        ({"offset": (11, 22, 33)}, {"offset": (10, 20, 30)}, [(11, 22, 33), (10, 20, 30)]),
        ({"offset": (5, 5, 5)}, {"voxel_size": VoxelSize(8, 4, 4)}, [(5, 5, 5), (0, 0, 0)]),
    ],
)
def test_labels_of_a_region_lie_on_their_image(of_labels, of_image, corners, tmp_path):
    labels = Volume(np.ones((2, 4, 4), np.uint8), voxel_size=VoxelSize(8, 8, 8), **of_labels)
    image = Volume(np.full((8, 24, 24), -0.5), **of_image)
    site = api.publish(labels, tmp_path / "site", image=image, meshes=False, skeletons=False)
    assert [corner(layer(site, name)) for name in ("segmentation", "image")] == corners
    assert layer(site, "image").resolution[0] == (4 if "voxel_size" in of_image else 8)
    assert np.array_equal(voxels(layer(site, "image")), image.array)
    assert not {"mesh", "skeletons"} & layer(site).info.keys()


@pytest.mark.parametrize("shape", [(1, 20, 30), (1, 1, 1), (3, 300, 1), (5, 6, 7)])
def test_one_object_may_fill_a_volume_of_any_shape(shape, tmp_path):
    write_volume(path := tmp_path / "a.zarr", np.full(shape, 3, np.uint32), VoxelSize(40, 4.6, 4.6))
    site = api.publish(path, tmp_path / "site", min_voxels=0, mesh_error=0.1)
    assert np.array_equal(voxels(layer(site)), np.full(shape, 3))
    extent = np.ptp(layer(site).mesh.get(3)[3].vertices, axis=0)[::-1]
    assert extent == pytest.approx(np.multiply(shape, (40, 4.6, 4.6)), abs=1)
    assert np.isfinite(layer(site).skeleton.get(3).radius).all()


def test_an_empty_segmentation_is_published_with_a_warning(tmp_path, caplog):
    image = np.indices((4, 40, 40), np.uint8).sum(axis=0, dtype=np.uint8)
    site = api.publish(0 * image, tmp_path / "a b", image=image, voxel_size=[8, 8, 8], jpeg=True)
    assert "No object has min_voxels=100" in caplog.text
    assert not table(site)
    assert not voxels(layer(site)).any()
    assert layer(site, "image").encoding == "jpeg"
    assert np.abs(voxels(layer(site, "image")) - image.astype(int)).mean() < 2


def test_specks_that_lie_far_apart_keep_their_shapes(tmp_path):
    ids = np.zeros((2, 2, 10**6), np.uint8)
    ids[..., :2] = ids[..., -2:] = 1
    site = api.publish(ids, tmp_path / "site", voxel_size=[8, 8, 8], min_voxels=1, mesh_error=0)
    mesh = layer(site).mesh.get(1)[1]
    corners = mesh.vertices[mesh.faces].astype(float)
    for side, start in [(corners[:, 0, 0] < 99, 0), (corners[:, 0, 0] > 99, 8 * 10**6 - 16)]:
        speck = corners[side] - (start, 0, 0)
        assert [*speck.min((0, 1)), *speck.max((0, 1))] == pytest.approx([0] * 3 + [16] * 3, abs=1)
    assert len(layer(site).skeleton.get(1).vertices) >= 2


def test_a_mesh_that_is_cut_into_fragments_keeps_its_surface(shapes, tmp_path, monkeypatch):
    def measures(site, key):
        mesh = layer(site).mesh.get(key)[key]
        a, b, c = (mesh.vertices - mesh.vertices.mean(0)).astype(float)[mesh.faces].swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        return (a * normals).sum(), np.linalg.norm(normals, axis=1).sum(), len(a)

    options = {"voxel_size": SIZE, "skeletons": False}
    whole = api.publish(shapes, tmp_path / "whole", **options)
    monkeypatch.setattr("neuropil.publishing.meshes._SPAN", 7)
    cut = api.publish(shapes, tmp_path / "cut", **options)
    for key in (ROD, FORK, BALL):
        (*found, faces), (*expected, fewer) = measures(cut, key), measures(whole, key)
        assert found == pytest.approx(expected, rel=1e-3)
        assert faces > fewer
