"""Write the files in v1/ with the released code, which is commit b99db7f.

    git worktree add ../released b99db7f
    PYTHONPATH=../released python tests/released/make_v1.py SCRATCH_FOLDER [PART ...]

The stored files stand for those that users have, so never write them again to make a test pass.
All tissue is synthetic. Commands run inside the scratch folder, so that paths stay relative.
"""

# ruff: noqa: I001 (some of these modules have moved since)

import json
import os
import re
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import onnx
from recording import (
    FAMILIES,
    VOXEL_SIZE,
    Interrupted,
    boundary_nets,
    family,
    keep,
    keep_arrays,
    keep_movable,
    keep_shipped,
    make,
    make_edits,
    names,
    note,
    options,
    run,
    unfinished_run,
    unpack,
)
from skimage.segmentation import find_boundaries

from neuropil.datamodules.phantom import generate_tissue
from neuropil.pipeline.blockwise import driver
from neuropil.pipeline.checkpoints import SHIPPED, load_model
from neuropil.proofreading.workspace import Workspace
from neuropil.volumes import open_volume, write_volume

OFFERED = re.compile(
    r"neuropil\.(api|errors|hardware|cli\.main|(metrics|losses|decoding|datamodules)\b.*"
    r"|volumes(\.(volume|geometry|opening|writing|points|synapses|skeletons.*))?"
    r"|models\.(segmenter|dense|recipe|residual_unet|tiling|symmetry|muon)"
    r"|models\..*\.(module|networks?|settings)"
    r"|pipeline\.(checkpoints|training|inference|evaluation))"
)
WITH_MEMBERS = re.compile(
    r"neuropil\.(metrics|volumes|datamodules\.(base|stacks|sampling)"
    r"|models\.(segmenter|dense|recipe))\b"
)


def tissue():
    """The paper's FFN needs hours for stained tissue, so it gets an image of clean membranes."""
    raw, labels = generate_tissue((10, 80, 80), VOXEL_SIZE, 7)
    borders = np.stack([find_boundaries(section) for section in labels])
    interiors = np.where(borders, 0, labels)
    noise = np.random.default_rng(0).integers(0, 4, raw.shape) * 8
    clean = (np.where(interiors, 170, 50) + noise).astype(np.uint8)
    for key, array in {
        "raw": raw,
        "labels": labels,
        "clean": clean,
        "interiors": interiors,
    }.items():
        write_volume(f"tissue.h5:{key}", array, VOXEL_SIZE, overwrite=True)
    keep("tissue.h5")


def shipped():
    for path in sorted(SHIPPED.glob("*.ckpt")):
        size = load_model(path).preprocessing.voxel_size
        image = "voxels_{:g}_{:g}_{:g}.h5".format(*size)
        if not Path(image).exists():
            shape = (32, 64, 64) if size.is_isotropic else (5, 160, 160)
            write_volume(f"{image}:raw", generate_tissue(shape, size, 11)[0], size)
        keep(image)
        keep_shipped(path, f"input={image}:raw")


def unfinished_blocks(name, model, output):
    """The tasks run in this process."""
    line = f"infer checkpoint={model}.ckpt input=tissue.h5:raw output={output} precision=32"
    line += " engine.block=[5,40,40]"

    def in_process(stages, plan, _, limit=None):
        for stage in stages:
            for number in range(stage.count):
                if number == limit:
                    raise Interrupted
                stage.task(number)

    for folder in Path().glob(f"{output}*"):
        shutil.rmtree(folder)
    unpack(model, f"{model}.ckpt")
    with mock.patch.object(driver, "_run", lambda *a: in_process(*a, 5)), suppress(Interrupted):
        run(line)
    (folder,) = Path().glob(f"{output}*partial")
    keep_movable(folder)
    with mock.patch.object(driver, "_run", in_process):
        run(line)
    keep_arrays(name, labels=open_volume(output).read())
    note(name, {"command": line, "folder": folder.name})


def outputs():
    shutil.rmtree("outputs", ignore_errors=True)
    os.mkdir("outputs")
    line = "infer checkpoint=runs/unet/checkpoints/best.ckpt precision=32"
    line += " input=tissue.h5:raw start=[2,8,16] size=[6,64,56]"
    for suffix in ("h5", "zarr", "tif"):
        run(f"{line} output=outputs/labels.{suffix}")
    with h5py.File("outputs/labels.h5") as file:
        keep_arrays("outputs", labels=file["segmentation"][:])
    run("evaluate prediction=outputs/labels.h5 truth=tissue.h5:labels output=outputs/scores.json")
    keep(
        "outputs", *(f"runs/unet/{name}" for name in ("config.yaml", "metrics.csv", "scores.json"))
    )


def edits():
    line = "proofread image=tissue.h5:raw segmentation=outputs/labels.h5"
    line += " cues=runs/unet/checkpoints/best.ckpt edits=edits"
    for folder in ("edits", "before", "after"):
        shutil.rmtree(folder, ignore_errors=True)
    run(f"{line} export=before")
    with Workspace(Path("edits"), open_volume("outputs/labels.h5").read()).editing() as editor:
        make_edits(editor)
    run(f"{line} export=after")
    keep("edits")
    keep_arrays("edits", labels=open_volume("after/corrected.h5:labels").read())
    note("edits", {"command": line})


def export():
    run("export checkpoint=runs/unet/checkpoints/best.ckpt output=unet.onnx overwrite=true")
    model = onnx.load("unet.onnx")
    facts = {
        "metadata": {each.key: json.loads(each.value) for each in model.metadata_props},
        "inputs": [each.name for each in model.graph.input],
        "outputs": [each.name for each in model.graph.output],
    }
    note("onnx", facts)


PARTS = {
    "names": partial(names, OFFERED, WITH_MEMBERS, every_module=True),
    **{part.__name__: part for part in (options, tissue)},
    **{name: partial(family, name) for name in FAMILIES},
    **{part.__name__: part for part in (boundary_nets, shipped, outputs, edits, export)},
    "unfinished_run": unfinished_run,
    "unfinished_blocks": partial(unfinished_blocks, "unfinished_blocks", "unet", "blocks.zarr"),
    "unfinished_merging": partial(
        unfinished_blocks, "unfinished_merging", "learned_merging", "merging.zarr"
    ),
}

if __name__ == "__main__":
    make("v1", PARTS)
