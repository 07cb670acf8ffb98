import gzip

import nibabel
import nrrd
import numpy as np
import pytest
from rig import run

from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize, open_volume, write_volume
from neuropil.volumes.placing import place_attributes, place_of

ZYX = np.random.default_rng(0).integers(0, 60_000, (5, 6, 7), np.uint16)
SIZE, OFFSET = VoxelSize(40, 6, 4), (3, -20, 100_000)
XYZ_NM, ORIGIN_NM = np.diag(SIZE[::-1]), np.multiply(OFFSET, SIZE)[::-1]
LPS = np.diag([-1, -1, 1, 1])
NAMES = ["a.nrrd", "a.nii", "a.nii.gz"]


def affine(scale=1e-3):
    return nibabel.affines.from_matvec(XYZ_NM * scale, ORIGIN_NM * scale)


def save_nifti(path, matrix, unit="micron", array=ZYX.T, kind=nibabel.Nifti1Image):
    image = kind(array, matrix)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def save_nrrd(path, header, array=ZYX.T):
    nrrd.write(str(path), array, {name.replace("_", " "): each for name, each in header.items()})
    return path


def typed_nrrd(path, fields, data=b"", encoding="utf-8"):
    text = f"NRRD0004\ntype: ushort\ndimension: 3\nsizes: 7 6 5\nendian: little\n{fields}\n\n"
    path.write_bytes(text.encode(encoding) + (data or ZYX.tobytes()))
    return path


def assert_is_the_volume(path, size=SIZE, offset=OFFSET):
    volume, box = open_volume(path), Box((1, 2, 3), (4, 6, 5))
    assert np.array_equal(volume.read(), ZYX)
    assert np.array_equal(volume.read(box), ZYX[box.slices])
    assert (volume.voxel_size, volume.offset) == (size, offset)
    assert volume.placement.remainder == (0, 0, 0)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_in_any_encoding(name, encoding, tmp_path, caplog):
    header = {"space": "left-posterior-superior", "space_units": ["nm"] * 3, "encoding": encoding}
    header |= {"space_directions": XYZ_NM, "space_origin": ORIGIN_NM}
    assert_is_the_volume(save_nrrd(tmp_path / name, header, ZYX.T.astype(">u2")))
    assert not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize(
    "fields",
    [
        "space dimension: 3\nspace directions: (0.004,0,0) (0,0.006,0) (0,0,0.04)\n"
        'space units: "microns" "microns" "microns"\nspace origin: (400,-0.12,0.12)',
        "space: RAS\nspace directions: (-4,0,0) (0,-6,0) (0,0,0.04)\n"
        'space units: "nm" "nm" "µm"\nspace origin: (-400000,120,0.12)',
        'spacings: 0.004 0.006 40\nunits: "µm" "µm" "nm"\naxis mins: 400 -0.12 120',
    ],
)
def test_nrrd_in_any_unit(fields, encoding, tmp_path):
    path = typed_nrrd(tmp_path / "a.nrrd", f"encoding: raw\n{fields}", encoding=encoding)
    assert_is_the_volume(path)


@pytest.mark.parametrize(
    ("fields", "data"),
    [
        ("encoding: raw\nline skip: 1\nbyte skip: 2", b"a line\n.." + ZYX.tobytes()),
        ("encoding: raw\nbyte skip: -1", b"another header" + ZYX.tobytes()),
        ("encoding: gz\nbyte skip: 3", gzip.compress(b"..." + ZYX.tobytes())),
    ],
    ids=["lines", "from the end", "after unpacking"],
)
def test_nrrd_skips_what_it_says(fields, data, tmp_path):
    assert_is_the_volume(typed_nrrd(tmp_path / "a.nrrd", fields, data), None, None)


@pytest.mark.parametrize(("scale", "unit"), [(1, "nm"), (1e-3, "um"), (1e-6, "mm")])
def test_a_missing_unit_is_guessed_aloud(scale, unit, tmp_path, caplog):
    assert_is_the_volume(save_nifti(tmp_path / "a.nii", affine(scale), "unknown"))
    assert f"taken as {unit}" in caplog.text


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.nii", nibabel.Nifti1Image),
        ("a.b.NII.GZ", nibabel.Nifti1Image),
        ("a.nii.gz", nibabel.Nifti2Image),
        ("a.hdr", nibabel.Nifti1Pair),
        ("a.img", nibabel.Nifti2Pair),
    ],
)
@pytest.mark.parametrize(("matrix", "unit"), [(affine(), "micron"), (LPS @ affine(1e-6), "mm")])
def test_nifti_as_nibabel_and_itk_orient_it(name, kind, matrix, unit, tmp_path, caplog):
    assert_is_the_volume(save_nifti(tmp_path / name, matrix, unit, kind=kind))
    assert not caplog.text


def test_nifti_falls_back_on_its_qform_and_its_pixdim(tmp_path):
    image = nibabel.Nifti1Image(ZYX.T, None, nibabel.Nifti1Header(endianness=">"), dtype="u2")
    image.header.set_xyzt_units("micron")
    image.header.set_zooms(np.divide(SIZE[::-1], 1e3))
    for change, offset in [
        (lambda: None, (0, 0, 0)),
        (lambda: image.header.set_qform(affine(), 1), OFFSET),
        (lambda: image.header.set_sform(np.eye(4), 2), (0, 0, 0)),
    ]:
        change()
        nibabel.save(image, tmp_path / "a.nii")
        assert_is_the_volume(tmp_path / "a.nii", offset=offset)


def test_placeholders_are_no_voxel_size_and_millimetres_are_doubted(tmp_path, caplog):
    assert open_volume(save_nifti(tmp_path / "a.nii", np.eye(4), "mm")).voxel_size is None
    assert not caplog.text
    open_volume(save_nifti(tmp_path / "a.nii", affine(1), "mm"))
    assert "40 x 6 x 4 mm" in caplog.text


def test_a_stated_axis_order_is_obeyed(tmp_path):
    assert_is_the_volume(save_nifti(tmp_path / "a.nii", affine()[:, [2, 1, 0, 3]], array=ZYX))
    header = {"space_dimension": 3, "space_units": ["nm"] * 3, "space_origin": ORIGIN_NM}
    header |= {"space_directions": XYZ_NM[[2, 0, 1]]}
    assert_is_the_volume(save_nrrd(tmp_path / "a.nrrd", header, ZYX.transpose(0, 2, 1)))
    header = {"labels": ["z", "y", "x"], "spacings": SIZE, "units": ["nm"] * 3}
    assert_is_the_volume(save_nrrd(tmp_path / "b.nrrd", header, ZYX), offset=(0, 0, 0))


def test_sections_channels_colours_and_scaled_values(tmp_path):
    grey = ZYX.astype(np.uint8)
    layers = {"kinds": ["list", "domain", "domain", "domain"]}
    save_nrrd(tmp_path / "a.seg.nrrd", layers, np.stack([grey.T, grey.T + 1, grey.T]))
    assert np.array_equal(open_volume(f"{tmp_path}/a.seg.nrrd@channel=1").read(), grey + 1)
    with pytest.raises(UserError, match="@channel=2"):
        open_volume(tmp_path / "a.seg.nrrd")
    colours = np.rec.fromarrays([grey.T] * 3, names="R,G,B")
    for path, wanted in [
        (save_nifti(tmp_path / "b.nii", affine(), array=colours), grey),
        (save_nifti(tmp_path / "c.nii", affine(), array=ZYX[0].T), ZYX[:1]),
        (save_nifti(tmp_path / "d.nii", affine(), array=ZYX.T[..., None, None]), ZYX),
        (save_nrrd(tmp_path / "e.nrrd", {"spacings": [4, 4]}, ZYX[0].T), ZYX[:1]),
    ]:
        assert np.array_equal(open_volume(path).read(), wanted)
    nibabel.save(nibabel.Nifti1Image(ZYX.T / 7, np.eye(4), dtype="i2"), tmp_path / "f.nii")
    theirs = nibabel.load(tmp_path / "f.nii").get_fdata().T
    assert np.allclose(open_volume(tmp_path / "f.nii").read(), theirs)


def as_others_read(path):
    """The voxels in C order, and the affine in nanometres if the file has a unit."""
    if path.suffix != ".nrrd":
        image = nibabel.load(path)
        scale = {"unknown": 1, "micron": 1e3, "mm": 1e6}[image.header.get_xyzt_units()[0]]
        assert np.allclose(image.get_qform(), image.get_sform())
        return np.asarray(image.dataobj).T, image.affine[:3] * scale
    array, header = nrrd.read(str(path), index_order="C")
    scale = {"nm": 1, "microns": 1e3, "mm": 1e6}[header.get("space units", ["nm"])[0]]
    matrix = np.vstack([header["space directions"][:3], header["space origin"]]).T * scale
    return array, LPS[:3, :3] @ matrix if "left" in header.get("space", "") else matrix


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "array",
    [ZYX.astype(np.uint64), ZYX + np.uint64(2**63), ZYX > 9999, np.float32([ZYX, ZYX / 3])],
    ids=["ids", "large ids", "mask", "channels"],
)
def test_an_output_opens_elsewhere_with_its_size_and_place(name, array, tmp_path):
    notes = {"offset": ORIGIN_NM[::-1].tolist(), "start": [1, 2, 3]}
    write_volume(tmp_path / name, array, SIZE, attributes=notes)
    theirs, matrix = as_others_read(tmp_path / name)
    assert np.array_equal(theirs, array)
    assert np.allclose(matrix, affine(1)[:3])
    ours = open_volume(f"{tmp_path / name}@channel={array.ndim - 3}")
    assert np.array_equal(ours.read(), array[1] if array.ndim == 4 else array)
    assert (ours.voxel_size, ours.offset, ours.start) == (SIZE, OFFSET, (1, 2, 3))


@pytest.mark.parametrize("name", NAMES)
def test_a_long_section_without_a_voxel_size_comes_back(name, tmp_path):
    write_volume(tmp_path / name, array := np.arange(80_000).reshape(2, -1))
    volume = open_volume(tmp_path / name)
    assert np.array_equal(volume.read()[0], array)
    assert np.array_equal(as_others_read(tmp_path / name)[0][0], array)
    assert volume.voxel_size is None


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("hint", ["", "@axes=xyz"])
def test_a_region_lies_on_a_turned_input(name, hint, tmp_path):
    turn = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(z=0.3))
    source = save_nifti(tmp_path / "in.nii", turn @ LPS @ affine(1e-6), "mm")
    image, box = open_volume(f"{source}{hint}"), Box((1, 2, 3), (4, 6, 5))
    notes = place_attributes(image.crop(box), image.voxel_size)
    write_volume(tmp_path / name, image.read(box), image.voxel_size, attributes=notes)
    array, matrix = as_others_read(tmp_path / name)
    source_index = np.linalg.solve(turn @ LPS @ affine(1), [*matrix @ [1, 3, 2, 1], 1])
    assert array[2, 3, 1] == ZYX.T[*source_index[:3].round().astype(int)]
    assert place_of(open_volume(tmp_path / name), image) == box


def test_an_output_has_the_unit_of_its_input_since_slicer_ignores_units(tmp_path):
    header = {"spacings": [0.004, 0.006, 0.04], "units": ["microns"] * 3}
    image = open_volume(save_nrrd(tmp_path / "a.nrrd", header))
    write_volume(tmp_path / "b.nrrd", ZYX, SIZE, attributes=place_attributes(image, SIZE))
    written = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert np.diag(written["space directions"]).tolist() == header["spacings"]
    assert_is_the_volume(tmp_path / "b.nrrd", offset=(0, 0, 0))


def test_an_output_that_another_program_cropped_has_its_new_place(tmp_path):
    write_volume(tmp_path / "a.nii", ZYX, SIZE, attributes={"start": [1, 2, 3]})
    nibabel.save(nibabel.load(tmp_path / "a.nii").slicer[2:], tmp_path / "b.nii")
    volume = open_volume(tmp_path / "b.nii")
    assert (volume.start, volume.offset, volume.voxel_size) == (None, (1, 2, 5), SIZE)


def test_volumes_whose_axes_run_against_each_other_are_not_compared(tmp_path):
    image = nibabel.load(save_nifti(tmp_path / "a.nii", LPS @ affine()))
    nibabel.save(nibabel.as_closest_canonical(image), tmp_path / "b.nii")
    first = open_volume(tmp_path / "a.nii")
    with pytest.raises(UserError, match="@flip=yx@offset=0,0,0"):
        place_of(open_volume(tmp_path / "b.nii"), first)
    mended = open_volume(f"{tmp_path}/b.nii@flip=yx@offset=0,0,0")
    assert place_of(mended, first) == first.box
    assert np.array_equal(mended.read(), ZYX)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kept", [0, 30, -40, -3])
def test_a_file_that_is_cut_short_is_refused(name, kept, tmp_path):
    write_volume(path := tmp_path / name, ZYX, SIZE)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(UserError, match=name):
        open_volume(path).read()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("encoding: raw\ndata file: gone.raw", "gone.raw, which is missing"),
        ("encoding: raw\ndata file: LIST\na.raw", "several data files"),
        ("encoding: hex", "encoding hex"),
        ("content: a", "no encoding"),
    ],
)
def test_what_a_nrrd_lacks_is_named(fields, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        open_volume(typed_nrrd(tmp_path / "a.nhdr", fields))


def test_infer_reads_one_and_writes_the_other(tissue, tmp_path):
    header = {"space": "left-posterior-superior", "space_units": ["nm"] * 3}
    header |= {"space_directions": np.diag([12, 12, 30]), "space_origin": [120, 240, 60]}
    source, output = save_nrrd(tmp_path / "a.nrrd", header, tissue[0].T), tmp_path / "b.nii.gz"
    run(
        "infer model=hypergraph targets=3 start=[1,2,3] size=[2,40,50]", input=source, output=output
    )
    labels, matrix = as_others_read(output)
    assert (labels.shape, labels.max()) == ((2, 40, 50), 3)
    assert np.allclose(matrix, [[-12, 0, 0, -156], [0, -12, 0, -264], [0, 0, 30, 90]])
