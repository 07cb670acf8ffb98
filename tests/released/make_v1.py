"""Write the files in v1/ with the released code, which is commit b99db7f.

    git worktree add ../released b99db7f
    PYTHONPATH=../released python tests/released/make_v1.py SCRATCH_FOLDER [PART ...]

The stored files stand for those that users have, so never write them again to make a test pass.
All tissue is synthetic. Commands run inside the scratch folder, so that paths stay relative.
"""

# ruff: noqa: I001 (some of these modules have moved since)

import hashlib
import importlib
import inspect
import json
import lzma
import os
import pkgutil
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import h5py
import hydra
import numpy as np
import onnx
import torch
from omegaconf import OmegaConf
from skimage.segmentation import find_boundaries

import neuropil
from neuropil.cli.main import COMMANDS, main
from neuropil.conf.composing import read_group
from neuropil.datamodules.phantom import generate_tissue
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.pipeline import callbacks
from neuropil.pipeline.blockwise import driver
from neuropil.pipeline.building import build_model
from neuropil.pipeline.checkpoints import SHIPPED, load_model, save_model
from neuropil.pipeline.run_folder import leaves
from neuropil.proofreading.workspace import Workspace
from neuropil.volumes import Volume, VoxelSize, open_volume, write_volume

V1 = Path(__file__).resolve().parent / "v1"
VOXEL_SIZE = VoxelSize(30, 12, 12)

COMMON = (
    "logger=csv trainer.precision=32 trainer.enable_progress_bar=false overwrite=true "
    "trainer.val_check_interval=9999 data.shape=[10,80,80] data.stacks=1"
)
ON_UNET = "earlier=runs/unet/checkpoints/best.ckpt"
FAMILIES = {
    "unet": "model.architecture.widths=[12,12] model.recipe.patch=[4,32,32] "
    "model.recipe.learning_rate=0.01 trainer.max_steps=240 trainer.val_check_interval=120",
    "3c_lstm_unet": f"{ON_UNET} model.architecture.widths=[8,8] model.recipe.patch=[5,32,32] "
    "model.architecture.image_widths=[8] trainer.max_steps=100",
    "3c_maxout": f"{ON_UNET} model.architecture.widths=[4] model.recipe.patch=[5,32,32] "
    "model.recipe.batch_size=2 trainer.max_steps=60",
    "cconvlstm": f"{ON_UNET} model.architecture.widths=[4,4,4,4,4] model.recipe.patch=[2,64,64] "
    "model.recipe.batch_size=2 model.settings.clip=2 trainer.max_steps=60",
    "learned_merging": f"{ON_UNET} model.recipe.patch=[8,64,64] model.architecture.trees=20 "
    "model.architecture.sure=0.99 trainer.max_steps=12",
    "hypergraph": "model.earlier.recipe.batch_size=4 model.earlier.architecture.trees=15 "
    "model.earlier.recipe.learning_rate=0.4 trainer.max_steps=20",
    "ffn_fast": "model.architecture.image_widths=[8,8] model.architecture.mask_widths=[8,8] "
    "model.architecture.fov=[5,24,24] model.recipe.objects=3 model.recipe.moves=2 "
    "model.recipe.learning_rate=0.008 model.settings.min_voxels=50 trainer.max_steps=300",
    "ffn": "data=custom data.image=tissue.h5:clean data.labels=tissue.h5:interiors "
    "data.augmentation.warp=0 model.architecture.depth=2 model.architecture.width=12 "
    "model.architecture.fov=[3,13,13] model.architecture.deltas=[1,3,3] "
    "model.settings.min_voxels=30 model.settings.seed_clearance=[0,0,0] "
    "model.settings.segment_threshold=0.8 model.recipe.learning_rate=0.005 trainer.max_steps=700",
}
FFN_OPTIONS = (  # at lower thresholds, so small a network floods everything
    "input=tissue.h5:clean size=[6,56,56] seed_value=0.98 move_threshold=0.97 segment_threshold=0.9"
)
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


class Interrupted(BaseException):
    """Stands in for the death of the process."""


def run(line):
    """Later options replace earlier ones."""
    main(list({word.partition("=")[0]: word for word in line.split()}.values()))


def keep(*paths):
    """Copy files and folders to the same place below v1/."""
    for path in paths:
        (target := V1 / path).parent.mkdir(parents=True, exist_ok=True)
        if Path(path).is_dir():
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(path, target, ignore=shutil.ignore_patterns(".lock"))
        else:
            shutil.copyfile(path, target)


def note(name, facts):
    """Add an entry to expected.json."""
    path = V1 / "expected.json"
    entries = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(entries | {name: facts}, indent=1, sort_keys=True) + "\n")


def keep_arrays(name, **arrays):
    (V1 / "expected").mkdir(exist_ok=True)
    np.savez_compressed(V1 / "expected" / f"{name}.npz", **arrays)


def keep_labels(name, checkpoint, options, **facts):
    """Record what a checkpoint gives, and the options with which it does."""
    run(f"infer checkpoint={checkpoint} {options} precision=32 output=out.h5 overwrite=true")
    labels = open_volume("out.h5").read()
    keep_arrays(name, labels=labels)
    note(name, {"options": options, **facts})
    sizes = np.unique(labels, return_counts=True)[1]
    print(f"## {name}: {len(sizes)} ids, the largest has {sizes.max() / labels.size:.0%}")


def keep_checkpoint(name, path, options):
    (V1 / "checkpoints").mkdir(exist_ok=True)
    content = Path(path).read_bytes()
    assert not holds_path(content)
    (V1 / "checkpoints" / f"{name}.ckpt.xz").write_bytes(lzma.compress(content))
    keep_labels(name, path, options)


def holds_path(content):
    roots = Path.cwd(), Path(neuropil.__file__).parent, Path(sys.prefix), V1
    return any(os.fsencode(root) in content for root in roots)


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


def family(name):
    common = re.sub(r" data\.\S+", "", COMMON) if name == "ffn" else COMMON
    run(f"train model={name} {common} {FAMILIES[name]} run_dir=runs/{name}")
    options = FFN_OPTIONS if name == "ffn" else "input=tissue.h5:raw size=[6,80,80]"
    keep_checkpoint(name, f"runs/{name}/checkpoints/best.ckpt", options)


def boundary_nets():
    """These have a fixed size. Their weights repeat, so that the files compress to very little."""
    image = open_volume("tissue.h5:raw").read()[:3, :56, :56]
    for name, group, changes in [
        ("n4", "n4", {}),
        ("vd2d3d", "vd2d3d", {}),
        ("vd2d3d_affinities", "vd2d3d", {"output": "affinities"}),
    ]:
        config = read_group("model", group)
        config["architecture"] |= changes
        config["settings"] |= {"smoothing": 1.0, "threshold": 0.8}
        model = build_model(config, Preprocessing(VOXEL_SIZE))
        for seed, stage in enumerate(filter(None, [model.earlier, model])):
            stage.precision = 32
            _fill(stage, np.random.default_rng(seed))
            _spread_logits(stage, image)
        save_model(model, Path(f"{name}.ckpt"), {})
        keep_checkpoint(name, f"{name}.ckpt", "input=tissue.h5:raw size=[3,56,56]")


def _fill(stage, rng):
    for weight in stage.network.parameters():
        period = rng.standard_normal(251)
        scale = (1.5 / weight[0].numel()) ** 0.5 if weight.ndim > 1 else 0.05
        values = np.resize(period - period.mean(), weight.shape) * scale
        weight.data.copy_(torch.from_numpy(values))


def _spread_logits(stage, image):
    """Scale and shift the last layer, so that the map has both borders and interiors."""
    block, output = stage.read_block(volume := Volume(image), volume.box), stage.network.output
    with stage.predicting():
        logits = stage._logits(torch.from_numpy(stage._inputs(block))[None])[0].flatten(1)
        gain = 5 / logits.std(1).mean()
        output.weight *= gain
        output.bias *= gain
        output.bias[: len(logits)] -= gain * logits.mean(1)


def shipped():
    for path in sorted(SHIPPED.glob("*.ckpt")):
        size = load_model(path).preprocessing.voxel_size
        image = "voxels_{:g}_{:g}_{:g}.h5".format(*size)
        if not Path(image).exists():
            shape = (32, 64, 64) if size.is_isotropic else (5, 160, 160)
            write_volume(f"{image}:raw", generate_tissue(shape, size, 11)[0], size)
        keep(image)
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        keep_labels(path.stem, path, f"input={image}:raw", sha256=digest)


def unfinished_run():
    line = (
        "train data=custom data.image=tissue.h5:raw data.labels=tissue.h5:labels logger=csv "
        "model.architecture.widths=[4,4] model.recipe.patch=[4,16,16] trainer.precision=32 "
        "trainer.max_steps=12 trainer.val_check_interval=6 trainer.log_every_n_steps=1 "
        "checkpoint_every=4 run_dir=runs/unfinished"
    )
    seed_step = callbacks.StepSeed.on_train_batch_start

    def die_after_nine_steps(self, trainer, *arguments):
        if trainer.global_step == 9:
            raise Interrupted
        seed_step(self, trainer, *arguments)

    shutil.rmtree("runs/unfinished", ignore_errors=True)
    dying = mock.patch.object(callbacks.StepSeed, "on_train_batch_start", die_after_nine_steps)
    with dying, suppress(Interrupted):
        run(line)
    keep("runs/unfinished")
    run(line)
    note("unfinished_run", {"command": line})
    shutil.copyfile("runs/unfinished/metrics.csv", V1 / "expected" / "resumed.csv")


def unfinished_blocks():
    """The tasks run in this process. The record of the run names the input by its whole path."""
    line = "infer checkpoint=unet.ckpt input=tissue.h5:raw output=blocks.zarr precision=32"
    line += " engine.block=[5,40,40]"

    def in_process(stages, plan, _, limit=None):
        for stage in stages:
            for number in range(stage.count):
                if number == limit:
                    raise Interrupted
                stage.task(number)

    for folder in Path().glob("blocks.zarr*"):
        shutil.rmtree(folder)
    shutil.copyfile("runs/unet/checkpoints/best.ckpt", "unet.ckpt")
    with mock.patch.object(driver, "_run", lambda *a: in_process(*a, 5)), suppress(Interrupted):
        run(line)
    (folder,) = Path().glob("blocks*partial")
    keep(folder)
    record = V1 / folder / "run.json"
    record.write_text(record.read_text().replace(str(Path.cwd()), "FOLDER"))
    with mock.patch.object(driver, "_run", in_process):
        run(line)
    keep_arrays("unfinished_blocks", labels=open_volume("blocks.zarr").read())
    note("unfinished_blocks", {"command": line, "folder": folder.name})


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
        ids, counts = np.unique(editor.labels[1:], return_counts=True)
        most_pieces, *others = ids[np.argsort(-counts)].tolist()
        editor.split(np.array_split(editor.members(most_pieces), 2))
        editor.merge(others[:2])
        editor.undo()
        editor.redo()
        editor.keep((1, 2))
        editor.merge(others[2:4])
        editor.undo()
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


def names():
    """One line a module, and below it one for each name that it offers, with its arguments."""
    lines = []
    for path in sorted(each.name for each in pkgutil.walk_packages(neuropil.__path__, "neuropil.")):
        if path != "neuropil.__main__":
            lines.append(path)
        if OFFERED.fullmatch(path):
            offered = sorted(_offered(importlib.import_module(path)), key=lambda pair: pair[0])
            lines += [" ".join([f"  {name}", *_arguments(thing)]) for name, thing in offered]
    (V1 / "names.txt").write_text("\n".join(lines) + "\n")


def _offered(module):
    for name, thing in vars(module).items():
        is_code = inspect.isfunction(thing) or inspect.isclass(thing)
        own = is_code and thing.__module__ == module.__name__
        if name.startswith("_") or not (own or name in getattr(module, "__all__", ())):
            continue
        yield name, thing
        if own and inspect.isclass(thing) and WITH_MEMBERS.match(module.__name__):
            for member, value in vars(thing).items():
                is_member = inspect.isfunction(value) or isinstance(value, property | classmethod)
                if is_member and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(thing, member)


def _arguments(thing):
    """A star before a name marks it as keyword-only, and = after it as optional."""
    with suppress(TypeError, ValueError):
        for each in inspect.signature(thing).parameters.values():
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                star = "*" * (each.kind is each.KEYWORD_ONLY)
                yield star + each.name + "=" * (each.default is not each.empty)


def options():
    """One line for each command, and for each choice in a config group, with its keys."""
    conf, lines = Path(neuropil.__file__).parent / "conf", []
    with hydra.initialize_config_module("neuropil.conf", version_base="1.3"):

        def add(command, *choice, prefix=""):
            config = OmegaConf.to_container(hydra.compose(command.replace("-", "_"), list(choice)))
            keys = [key for key, _ in leaves(config) if key.startswith(prefix)]
            lines.append(" ".join([" ".join([command, *choice]) + ":", *keys]))

        for command in COMMANDS:
            add(command)
        for group in ("data", "model", "trainer", "logger", "engine", "sweep", "experiment"):
            for path in sorted((conf / group).rglob("*.yaml")):
                choice = f"{group}={path.relative_to(conf / group).with_suffix('')}"
                add("infer" if group == "engine" else "train", choice, prefix=f"{group}.")
    (V1 / "options.txt").write_text("\n".join(lines) + "\n")


PARTS = {
    **{part.__name__: part for part in (names, options, tissue)},
    **{name: lambda name=name: family(name) for name in FAMILIES},
    **{part.__name__: part for part in (boundary_nets, shipped, outputs, edits, export)},
    **{part.__name__: part for part in (unfinished_run, unfinished_blocks)},
}

if __name__ == "__main__":
    scratch, *chosen = sys.argv[1:]
    for folder in (Path(scratch), V1):
        folder.mkdir(exist_ok=True)
    os.chdir(scratch)
    for part in chosen or PARTS:
        PARTS[part]()
    for file in V1.rglob("*"):
        assert file.is_dir() or not holds_path(file.read_bytes()), file
