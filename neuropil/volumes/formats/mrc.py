"""MRC files, as IMOD and SerialEM write them."""

from pathlib import Path

import mrcfile
import numpy as np

from neuropil.volumes.formats.stored import Stored

SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")

_IMOD = 1146047817  # at byte 152. The flags that follow say whether its bytes have a sign


def open_mrc(path: Path) -> Stored:
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, sizes = file.header, file.voxel_size
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8:
        stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, 152)
        unsigned = not flags & 1 if stamp == _IMOD else header.dmax > 127
        dtype = np.dtype(np.uint8) if unsigned else dtype
    shape = int(header.nz), int(header.ny), int(header.nx)
    array = np.memmap(path, dtype, "r", header.nbytes + int(header.nsymbt), shape)
    angstroms = [float(sizes[axis]) for axis in "zyx"]
    stated = angstroms[0] != 1  # which is what writers put where they know nothing
    return Stored(array, "zyx", [round(each / 10, 4) for each in angstroms] if stated else None)
