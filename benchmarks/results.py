"""The table of docs/results.md: every method on the same test data, run as a user would.

python benchmarks/results.py DATA_ROOT FOLDER [METHOD ...]

What is measured is kept in FOLDER, and is not measured again. The FFN runs only on a corner, on
which all others run too. It is that of github.com/urakubo/ffn_windows, in DATA_ROOT/ffn/snemi3d.
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
from commands import neuropil
from skimage.exposure import equalize_adapthist

from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.datamodules.stacks import Stack
from neuropil.evaluation.scoring import score_stacks
from neuropil.volumes import Box, VoxelSize, open_volume, write_volume

REGIONS = {"whole": (30, 1024, 1024), "corner": (30, 256, 256)}
SHIPPED = ("best", "unet", "fast", "ffn", "3c", "cconvlstm", "vd2d3d")
METHODS = {f"snemi3d-{name}": {"checkpoint": f"snemi3d-{name}"} for name in SHIPPED}
METHODS["hypergraph"] = {"model": "hypergraph", "cues": "snemi3d-unet"}
METHODS["hypergraph-unlike"] = METHODS["hypergraph"] | {"seeding": "unlike"}
COLUMNS = "method | Rand error | VI (split + merge) | run length, µm | seconds | GB | steps"


def imported_ffn(root: str, volume: str, folder: Path) -> dict[str, str]:
    """Import the published FFN, and equalise the image as its training data was.

    That was by CLAHE, in blocks of 127 pixels and with a slope of 1.5.
    """
    checkpoint, image = folder / "ffn.ckpt", folder / "clahe.h5"
    if not image.exists():
        layout = "fov=[17,33,33] deltas=[4,8,8] mean=131 std=62 voxel_size=[30,6,6] overwrite=true"
        source = f"{root}/ffn/snemi3d/model.ckpt-7000000"
        neuropil("import-ffn", *layout.split(), checkpoint=source, output=checkpoint)
        even = [equalize_adapthist(each, 127, 1.5 / 256) for each in open_volume(volume).read()]
        write_volume(image, (np.stack(even) * 255).round().astype(np.uint8))
    return {"checkpoint": str(checkpoint), "input": str(image), "fill": "true", "pad": "true"}


@cache
def truth(volume: str, region: str) -> Stack:
    """Open a test region with its labels' skeletons, which take longer than most methods."""
    image, labels = (open_volume(f"{volume}:{key}") for key in ("raw", "labels"))
    return Stack(image, labels, VoxelSize(30, 6, 6)).crop(Box.of(REGIONS[region])).with_skeletons()


def measure(options: dict[str, str], volume: str, region: str, output: Path) -> dict[str, float]:
    given = {"input": f"{volume}:raw", "size": list(REGIONS[region]), **options}
    run = neuropil(
        "infer", "engine=memory", "precision=32", "overwrite=true", output=output, **given
    )
    scores = score_stacks([truth(volume, region)], [open_volume(output).read()], pixel_error=False)
    return scores | {"seconds": run.seconds, "gigabytes": run.gigabytes}


def training(name: str) -> str:
    """Describe the steps that trained a method's weights, with its earlier stage's in brackets."""
    if not (source := METHODS.get(name, {}).get("checkpoint")):
        return "not by us" if name == "ffn" else "(snemi3d-unet)"
    config = read_checkpoint(source)["neuropil"]["config"]
    steps, earlier = config["trainer"]["max_steps"], config.get("earlier")
    if not config["model"].get("earlier"):
        return f"{steps:,}"
    if earlier and earlier not in METHODS and not config["earlier_steps"]:
        return f"{steps:,} (a given stage)"
    before = earlier if earlier in METHODS else f"{config['earlier_steps'] or steps:,}"
    return f"{steps:,} ({before})"


def row(name: str, scores: dict[str, float]) -> str:
    numbers = (
        "{adapted_rand_error:.3f} | {voi:.3f} ({voi_split:.3f} + {voi_merge:.3f}) | "
        "{length:.2f} | {seconds:.0f} | {gigabytes:.1f}"
    ).format(**scores, length=scores["expected_run_length"] / 1000)
    return f"| {name} | {numbers} | {training(name)} |"


def main(root: str, folder: str, *only: str) -> None:
    volume = f"{root}/ac3/ac3_test.h5"
    (kept := Path(folder)).mkdir(parents=True, exist_ok=True)
    for region, names in [("whole", [*METHODS]), ("corner", [*METHODS, "ffn"])]:
        print(f"\n{region}, {REGIONS[region]}\n\n| {COLUMNS} |\n{'|---' * 7}|")
        for name in [name for name in names if not only or name in only]:
            if not (record := kept / f"{name}-{region}.json").exists():
                options = METHODS.get(name) or imported_ffn(root, f"{volume}:raw", kept)
                scores = measure(options, volume, region, record.with_suffix(".h5"))
                record.write_text(json.dumps(scores))
            print(row(name, json.loads(record.read_text())), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
