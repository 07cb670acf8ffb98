"""Writing files as other programs do, for the tests of reading them."""

import h5py
import tifffile


def hdf5(path, data, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("any/name", data=data, **options).attrs.update(attributes)
    return path


def tiff(path, data, **options):
    tifffile.imwrite(path, data, **options)
    return path
