"""Writing files as other programs do, for the tests of reading them."""

import h5py
import tifffile
import zarr


def hdf5(path, data, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("any/name", data=data, **options).attrs.update(attributes)
    return path


def tiff(path, data, **options):
    tifffile.imwrite(path, data, **options)
    return path


def precomputed(path, data, resolution=(4, 5, 40), corner=(0, 0, 0), sharded=False):
    """Add a scale with chunks of 2 x 8 x 8 voxels. `resolution` and `corner` have x first."""
    import tensorstore

    scale = {"size": data.shape[::-1], "resolution": resolution, "voxel_offset": corner}
    scale |= {"chunk_size": [8, 8, 2], "encoding": "raw"}
    if sharded:
        scale["sharding"] = {"@type": "neuroglancer_uint64_sharded_v1", "data_encoding": "gzip"}
        scale["sharding"] |= {"hash": "murmurhash3_x86_128", "preshift_bits": 0}
        scale["sharding"] |= {"minishard_bits": 2, "shard_bits": 1}
    spec = {"driver": "neuroglancer_precomputed", "kvstore": {"driver": "file", "path": f"{path}/"}}
    spec |= {"scale_metadata": scale, "multiscale_metadata": {"type": "image", "num_channels": 1}}
    spec["context"] = {"file_io_sync": False}
    tensorstore.open(spec, create=True, dtype=data.dtype).result()[...] = data.T[..., None]
    return path


def ome_zarr(path, levels, scale, translation=None, axes="zyx", unit="nanometer", version=2):
    """An OME-Zarr image whose levels halve y and x. The lists have an entry for each axis."""
    kinds = {"t": "time", "c": "channel"}
    named = [{"name": axis, "type": kinds.get(axis, "space")} for axis in axes]
    named = [each | {"unit": unit} if unit and each["type"] == "space" else each for each in named]
    group, datasets = zarr.create_group(path, zarr_format=version), []
    for number, level in enumerate(levels):
        names = {"dimension_names": list(axes)} if version == 3 else {}
        group.create_array(f"s{number}", data=level, **names)
        edges = [n * 2 ** (number * (axis in "yx")) for n, axis in zip(scale, axes, strict=True)]
        steps = [{"type": "scale", "scale": edges}]
        steps += [{"type": "translation", "translation": list(translation)}] if translation else []
        datasets.append({"path": f"s{number}", "coordinateTransformations": steps})
    pyramid = {"axes": named, "datasets": datasets}
    if version == 3:
        group.attrs["ome"] = {"version": "0.5", "multiscales": [pyramid]}
    else:
        group.attrs["multiscales"] = [{"version": "0.4", **pyramid}]
    return path
