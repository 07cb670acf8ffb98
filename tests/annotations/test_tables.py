import gzip
import logging

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuropil.annotations.points import read_columns, read_points
from neuropil.annotations.synapses import read_terminals
from neuropil.annotations.tables import is_table
from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize

SIZE, BOX = VoxelSize(40, 8, 4), Box.of((10, 400, 400))
POINTS = [[2, 30, 41], [3, 33, 50]]
XYZ, NM, UM = "41,30,2\n50,33,3", "164,240,80\n200,264,120", ".164,.24,.08\n.2,.264,.12"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return tmp_path / "a.csv"

    return save


def warned(caplog):
    return " ".join(each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";", ", "])
@pytest.mark.parametrize("comments", ["# ", "", "% "])
@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("x y z", 1),
        ("x,y,z", 1),
        ("Seeds of 3 May\nX, Y, Z", 1),
        ("columns: x y z", 1),
        ("my seeds as (x, y, z)", 1),
        ("xyz", 1),
        ("x (nm) y (nm) z (nm)", SIZE),
        ("x y z in nm", SIZE),
        ("x_nm,y_nm,z_nm", SIZE),
        ("units: nm\nx y z", SIZE),
        ("voxel size (z, y, x) in nm: 40 by 8 by 4\nx y z", 1),
    ],
)
def test_numpys_header_is_obeyed(header, scale, comments, delimiter, tmp_path, caplog):
    rows = np.multiply(POINTS, scale)[:, ::-1]
    np.savetxt(tmp_path / "a.txt", rows, delimiter=delimiter, header=header, comments=comments)
    assert read_points(tmp_path / "a.txt", SIZE, BOX).tolist() == POINTS
    assert not warned(caplog)


@pytest.mark.parametrize(
    "text",
    [
        ",x,y,z\n0,41,30,2\n1,50,33,3",
        "Unnamed: 0,id,posX,posY,posZ,size_x\n0,7,41,30,2,1\n1,8,50,33,3,1",
        "#,x,y,z\n1,41,30,2\n2,50,33,3",
        "# id x y z radius\n7 41 30 2 1\n8 50 33 3 1\n# the end",
        "index,axis-0,axis-1,axis-2\n0.0,2.0,30.2,41.0\n1.0,3.0,32.6,50.0",
        "index,axis-0,axis-1,axis-2,label\n0,2.0,30.2,41.0,a\n1,3.0,33.0,50.0,b",
        "label,centroid-0,centroid-1,centroid-2,bbox-0\n1,2,30,41,0\n2,3,33,50,0",
        " ,Area,Mean,Min,Max,X,Y,Slice\n1,0,9,9,9,41.5,30.5,3\n2,0,9,9,9,50,33,4",
        " \tLabel\tXM\tYM\tBX\tBY\tCh\tSlice\n1\ta b\t41\t30\t0\t0\t1\t3\n2\tc\t50\t33\t0\t0\t1\t4",
        "Type,Slice,X,Y,C-pos,Z-pos,X(µm),Y(µm),Z(µm)\n1,5,41,30,1,3,0,0,0\n1,7,50,33,1,4,0,0,0",
        "index,axis-0,axis-1,axis-2,x,y,z\n0,2,30,41,1,1,1\n1,3,33,50,1,1,1",
        "# M. musculus\nx_m,y_m,z_m\n164e-9,240e-9,80e-9\n200e-9,264e-9,120e-9",
        "X (µm),Y (µm),Slice\n0.164,0.247,3\n0.2,0.264,4",
        "x (nm),y (nm),z (section)\n164,240,2\n200,264,3",
        "x [nm],y [nm],z [nm],x [px],y [px],z [px]\n1,1,1,41,30,2\n1,1,1,50,33,3",
        f"x,y,z\nnm,nm,nm\n{NM}",
        f"POSITION_X,POSITION_Y,POSITION_Z\nX,Y,Z\n(micron),(micron),(micron)\n{UM}",
        f"Seeds in micrometres,,\n,,\nx,y,z\n{UM}",
        "x,y,z,unit\n164,240,80,nm\n200,264,120,nm",
        "# units: 2 nm\n# zyx\n40 120 82\n60 132 100",
        f"# imaged at 4 nm\nsoma_x,soma_y,soma_z\n{XYZ}",
        "sep=;\nx;y;z\n41;30;2\nx;y;z\n50;33;3",
        'x,y,z,note\n41,30,2,"a;b\nc"\n50,33,3,1;2;3',
        ",,,\n,2,30,41\n,3,33,50",
        "2 30 41  # the soma\n3\t33 50",
        "x,y,z\r\r\n41,30,2\r\r\n50,33,3\r\r\n",
    ],
)
def test_a_table_that_leaves_no_doubt_is_read_in_silence(text, saved, caplog):
    assert read_points(saved(text), SIZE, BOX).tolist() == POINTS
    assert not warned(caplog)


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_micro_sign_survives_any_encoding(encoding, saved):
    assert read_points(saved(f"x (µm),y (µm),z (µm)\n{UM}", encoding), SIZE).tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (",0,1,2\n0,2,30,41\n1,3,33,50", "column numbers"),
        ("0,1,2\n2,30,41\n3,33,50", "column numbers"),
        (" 0 1 2\n0 2 30 41\n1 3 33 50", "column numbers"),
        ("x,y,z,X\n41,30,2,0\n50,33,3,0", "two columns x"),
        ("# i,j,k\n2,30,41\n3,33,50", "may be a header"),
        ("0,2,30,41\n1,3,33,50", "an index"),
        ('"x" "y" "z"\n"1" 41 30 2\n"2" 50 33 3', "an index"),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,0,2,30,41\n1,0,3,33,50", "last three"),
        ("X,Y,Slice\n41.833,30.167,3\n50.5,33.5,4", "calibrated"),
        ("x,y,slice\n41,30,3\n50,33,4", "taken to be 1"),
        (f"col,row,plane\n{XYZ}", "taken to be 0"),
        (" ,Label,X,Y,Slice\n1,,41,30,3\n2,,50,33,4\n3,Mean,45,31,3\n4,SD,6,2,1", "summary"),
        (f"9,9,9\nx,y,z\n{XYZ}", "above the header"),
    ],
)
def test_a_guess_is_pointed_out(text, warning, saved, caplog):
    assert read_points(saved(text), SIZE, BOX).tolist() == POINTS
    assert warning in warned(caplog)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"a,b,c\n{XYZ}", "which column is which axis"),
        (f"# x,y,frame\n{XYZ}", "no column for z"),
        (" ,X,Y\n1,41,30\n2,50,33", "no column for z"),
        ("index,axis-0,axis-1\n0,30,41", "no column for z"),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,2,30,41,0", "more than three axes"),
        (f"# from x, y, z to z, y, x\n{XYZ}", "xyz and zyx"),
        ("x,y,z,x,y,z\n1,2,3,4,5,6", "several positions"),
        ("x,y,z\n7,41,30,2\n9,50,33,3", "header has 3"),
        ("X,Y,Slice\n41,30,0", "count from 1"),
        ("X,Y,Slice\n0.164,0.24,3", "micrometres"),
        (f"x (inch),y (inch),z (inch)\n{XYZ}", "unknown"),
        (f"x (nm),y (nm),z\n{XYZ}", "'z' has none"),
        ("x,y,z,unit\n1,2,3,nm\n1,2,3,um", "several units"),
        ('x,y,z,note\n1,2,3,"open\n4,5,6,b', "Line 2 .* quote"),
        ("x,y,z\n1,,3", "column 2 is empty"),
        ("x,y,z\n", "no points"),
        ("\xd0\xcf\x11\0\0a", "Save it as CSV"),
    ],
)
def test_a_table_that_could_mean_anything_is_refused(text, cause, saved):
    with pytest.raises(UserError, match=cause):
        read_points(saved(text), SIZE, BOX)


def test_lengths_need_a_voxel_size(saved):
    with pytest.raises(UserError, match="voxel_size"):
        read_points(saved(f"x (nm),y (nm),z (nm)\n{NM}"))


@pytest.mark.parametrize(
    ("text", "shape", "doubt"),
    [(XYZ, BOX.shape, True), (XYZ, (99, 99, 99), True), ("2,30,41", BOX.shape, False)],
)
def test_bare_numbers_that_fit_as_xyz_are_pointed_out(text, shape, doubt, saved, caplog):
    read_points(saved(text), SIZE, Box.of(shape))
    assert ("As x, y, z" in warned(caplog)) == doubt


def test_workbooks_arrays_and_gzipped_text_are_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["Seeds"], [], [None, "X (um)", "Y", "Z"], [None, 0.164, 30, 2]]:
        sheet.append(row)
    sheet["C3"], sheet["D3"] = "Y (px)", "Z (px)"
    sheet.append([None, 0.2, 33, 3])
    book.save(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", np.float32(POINTS))
    np.save(tmp_path / "b.npy", np.rec.fromarrays(np.transpose(POINTS)[::-1], names="x,y,z"))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(f"x,y,z\n{XYZ}".encode()))
    (tmp_path / "Results.xls").write_text("X\tY\tSlice\n41\t30\t3\n50\t33\t4\n")
    for path in tmp_path.iterdir():
        assert is_table(path)
        assert read_points(path, SIZE).tolist() == POINTS
    np.save(tmp_path / "labels.npy", np.zeros((8, 8), int))
    assert not is_table(tmp_path / "labels.npy")


@pytest.mark.parametrize(
    "text",
    [
        "# pre_x,pre_y,pre_z,post_x,post_y,post_z\n41,30,2,50,33,3",
        "# pre (x, y, z), then post (x, y, z)\n41 30 2 50 33 3",
        "pre_x (nm),pre_y (nm),pre_z (nm),post_x (um),post_y (um),post_z (um)\n"
        "164,240,80,.2,.264,.12",
        ",pre,pre,pre,post,post,post\n,x,y,z,x,y,z\n0,41,30,2,50,33,3",
        "Presynaptic,,,Postsynaptic,,\nX,Y,Slice,X,Y,Slice\n41,30,3,50,33,4",
        "x1,y1,z1,x2,y2,z2\n41,30,2,50,33,3",
        "x,y,z,x.1,y.1,z.1\n41,30,2,50,33,3",
        "x,y,z,pre_pt_position_x,pre_pt_position_y,pre_pt_position_z,x_post,y_post,z_post\n"
        "1,1,1,41,30,2,50,33,3",
        ",0,1,2,3,4,5\n0,2,30,41,3,33,50",
        "index,shape-type,vertex-index,axis-0,axis-1,axis-2\n0,line,0,2,30,41\n0,line,1,3,33,50",
    ],
)
def test_synapses_are_read_however_they_are_headed(text, saved):
    assert read_terminals(saved(text), BOX, SIZE).tolist() == POINTS


def test_half_a_synapse_is_refused(saved):
    with pytest.raises(UserError, match="post_z"):
        read_terminals(saved("pre_x,pre_y,pre_z,post_x,post_y\n1,2,3,4,5"), BOX, SIZE)


def test_the_users_unit_wins_with_a_warning_but_spares_slices(saved, caplog):
    path = saved("X (um),Y (um),Slice\n164,240,3\n200,264,4")
    assert read_terminals(path, BOX, SIZE, "nm").tolist() == POINTS
    assert "states another unit" in warned(caplog)


def test_other_columns_are_found_in_numpys_header(saved):
    assert read_columns(saved("# B a\n1 2\n3 4"), "ab", "pair").tolist() == [[2, 1], [4, 3]]


@given(
    points=st.lists(st.tuples(*[st.integers(0, 10**6)] * 3), min_size=1, max_size=5),
    order=st.permutations(range(3)),
    heading=st.sampled_from(["{}", "{} (nm)", "Position {} [nm]", "{}_px"]),
    delimiter=st.sampled_from([",", ";", "\t", "|"]),
    index=st.booleans(),
    comment=st.sampled_from(["", "# "]),
)
def test_any_points_come_back(points, order, heading, delimiter, index, comment, tmp_path_factory):
    values = np.multiply(points, SIZE if "nm" in heading else 1)[:, order]
    rows = [[heading.format("zyx"[axis]) for axis in order], *values.astype(str)]
    rows = [[str(n or "id")] * index + list(row) for n, row in enumerate(rows)]
    path = tmp_path_factory.getbasetemp() / "points.csv"
    path.write_text(comment + "\n".join(map(delimiter.join, rows)))
    assert np.array_equal(read_points(path, SIZE), points)
