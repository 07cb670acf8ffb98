import zipfile

import numpy as np
import pytest

from neuropil.annotations.skeletons import read_skeletons, skeletonise
from neuropil.errors import UserError
from neuropil.volumes import Box, Volume, VoxelSize

SIZE = VoxelSize(40, 10, 10)
NML = """<?xml version="1.0" encoding="UTF-8"?>
<things><parameters><scale x="10" y="10" z="40"/></parameters>
<thing id="1"><nodes><node id="7" x="1" y="2" z="3"/><node id="3" x="4" y="2" z="4"/></nodes>
<edges><edge source="7" target="3"/></edges></thing>
<thing id="2"><nodes><node id="9" x="9" y="9" z="9"/></nodes></thing></things>"""
NODES = np.array([[3, 2, 1], [4, 2, 4], [9, 9, 9]])


def read(tmp_path, name, text, *options, encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_skeletons(tmp_path / name, *options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_nml_gives_voxels_and_physical_lengths(tmp_path, encoding):
    skeletons = read(tmp_path, "a.NML", NML, encoding=encoding)
    assert np.array_equal(skeletons.voxels, NODES)
    assert (skeletons.lengths.tolist(), skeletons.owners.tolist()) == ([50], [0, 0, 1])


def test_nml_scales_may_be_in_micrometres(tmp_path):
    text = NML.replace('x="10" y="10" z="40"', 'x=".01" y=".01" z=".04" unit="micrometer"')
    assert read(tmp_path, "a.nml", text).voxel_size == SIZE


@pytest.mark.parametrize(
    ("marks", "first"), [("<createdin/>", 1), ("<createdin/><nodes_0_based/>", 0)]
)
def test_zipped_knossos_files_count_from_one_unless_they_say_otherwise(marks, first, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.k.zip", "w") as archive:
        archive.writestr("annotation.xml", NML.replace("<scale", f"{marks}<scale"))
        archive.writestr("__MACOSX/._annotation.xml", b"\0\5")
    assert np.array_equal(read_skeletons(tmp_path / "a.k.zip").voxels, NODES - first)


def test_nml_follows_a_downscaled_volume_but_not_a_rounded_voxel_size(tmp_path):
    assert np.array_equal(
        read(tmp_path, "a.nml", NML, VoxelSize(40, 20, 20)).voxels, NODES // [1, 2, 2]
    )
    assert np.array_equal(read(tmp_path, "a.nml", NML, VoxelSize(41, 10.2, 10.2)).nodes, NODES)


@pytest.mark.parametrize(
    ("header", "unit", "z_x"),
    [
        ("", "auto", [200, 400]),
        ('# Meta: {"units": "20 nanometer"}\r\n', "auto", [4, 8]),
        ("# unit: voxels\n", "auto", [8, 4]),
        ("", "voxel", [8, 4]),
        ("", 80, [16, 32]),
    ],
)
def test_swc_is_in_micrometres_unless_the_file_or_the_user_says_otherwise(
    header, unit, z_x, tmp_path
):
    skeletons = read(tmp_path, "a.swc", f"{header}2 0 4 0 8 1 1\n1 0 0 0 0 1 -1\n", SIZE, unit)
    assert skeletons.voxels[0, ::2].tolist() == z_x


def test_each_file_of_a_folder_has_its_own_skeletons(tmp_path):
    for name in ("a.nml", "b.nml", "._a.nml"):
        (tmp_path / name).write_text(NML)
    skeletons = read_skeletons(tmp_path)
    assert (len(set(skeletons.owners)), skeletons.edges.tolist()) == (4, [[0, 1], [3, 4]])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.nml", NML[:200], "XML is broken"),
        ("a.nml", NML.replace('target="3"', 'target="4"'), "node 4"),
        ("a.nml", NML.replace("<things>", '<!DOCTYPE a [<!ENTITY b "c">]><things>'), "entities"),
        ("a.swc", "1 0 0 0 0 1 -1\n2 0 1\n", "line 2"),
        ("a.swc", "1 0 0 0 0 1 -1\n", "no skeleton with an edge"),
        ("a.swc", "1 0 9 9 9 1 -1\n2 0 8 8 8 1 1\n", "skeleton_unit"),
        ("a.zip", "no archive", "Cannot read"),
    ],
)
def test_a_bad_tracing_is_explained(name, text, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, name, text, SIZE, "auto", Box.of((20, 20, 20)))


def test_real_files_give_all_their_nodes(shared):
    for path in (shared / "skeletons").glob("*.nml"):
        skeletons, text = read_skeletons(path), path.read_text()
        assert (len(skeletons.nodes), len(skeletons.edges)) == (
            text.count("<node "),
            text.count("<edge "),
        )
    neuron = read_skeletons(shared / "skeletons/722817260.swc", VoxelSize(8, 8, 8), 8)
    assert neuron.voxels[0].tolist() == [15104, 21818, 3484]
    assert len(neuron.edges) == len(neuron.nodes) - 1


def test_a_skeleton_runs_along_the_middle_of_its_object():
    labels = np.zeros((9, 40, 200), np.uint64)
    labels[2:7, 5:16], labels[2:7, 20:31, :100] = 2**63, 5
    skeletons = skeletonise(Volume(labels), SIZE)
    ids = skeletons.look_up(Volume(labels))
    assert len(set(zip(ids, skeletons.owners, strict=True))) == len(set(ids)) == 2
    assert 1500 < skeletons.lengths[ids[skeletons.edges[:, 0]] == 2**63].sum() < 2100
    assert np.array_equal(skeletons.look_up(Volume(np.roll(labels, 2, axis=1))), ids)


def test_an_swc_from_a_spreadsheet_with_a_title_and_decimal_commas(tmp_path):
    rows = ["My neuron 7", "n;type;x;y;z;r;parent", "1;0;1,5;2;3;1;-1", "2;0;4,5;5;6;1;1"]
    (tmp_path / "a.swc").write_text("\r\n".join(rows), "utf-8-sig")
    nodes = read_skeletons(tmp_path / "a.swc", VoxelSize(1000, 1000, 1000)).nodes
    assert nodes.tolist() == [[3, 2, 1.5], [6, 5, 4.5]]
