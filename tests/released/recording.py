"""What make_v1.py and make_v2.py share. It runs with the code of either release.

The release that Python imports decides the folder that is written, and any other code is refused.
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
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf

import neuropil
from neuropil.cli.main import COMMANDS, main
from neuropil.cli.options import read_group
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.pipeline import callbacks
from neuropil.pipeline.building import build_model
from neuropil.pipeline.checkpoints import save_model
from neuropil.pipeline.run_folder import leaves
from neuropil.volumes import Volume, VoxelSize, open_volume

PACKAGE = Path(neuropil.__file__).resolve().parent


def _store():
    command = ["git", "describe", "--always", "--dirty", "--abbrev=7", "--exclude=*"]
    commit = subprocess.check_output(command, cwd=PACKAGE, text=True).strip()
    if not (name := {"b99db7f": "v1", "f7a230a": "v2"}.get(commit)):
        sys.exit(f"{PACKAGE} is at {commit}, which is no release. Put one on the PYTHONPATH.")
    return Path(__file__).resolve().parent / name


STORE = _store()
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
GROUPS = ("data", "model", "trainer", "logger", "callbacks", "engine", "sweep", "experiment")


class Interrupted(BaseException):
    """Stands in for the death of the process."""


def run(line):
    """Later options replace earlier ones."""
    main(list({word.partition("=")[0]: word for word in line.split()}.values()))


def keep(*paths):
    """Copy files and folders to the same place in the store."""
    for path in paths:
        (target := STORE / path).parent.mkdir(parents=True, exist_ok=True)
        if Path(path).is_dir():
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(path, target, ignore=shutil.ignore_patterns(".lock"))
        else:
            shutil.copyfile(path, target)


def keep_movable(*paths):
    """Keep folders whose records name an input by its whole path, with FOLDER in its place."""
    keep(*paths)
    for record in (each for path in paths for each in (STORE / path).glob("*.json")):
        record.write_text(record.read_text().replace(str(Path.cwd()), "FOLDER"))


def note(name, facts):
    """Add an entry to expected.json."""
    path = STORE / "expected.json"
    entries = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(entries | {name: facts}, indent=1, sort_keys=True) + "\n")


def keep_arrays(name, **arrays):
    (STORE / "expected").mkdir(exist_ok=True)
    np.savez_compressed(STORE / "expected" / f"{name}.npz", **arrays)


def keep_labels(name, checkpoint, options, **facts):
    """Record what a checkpoint gives, and the options with which it does."""
    run(f"infer checkpoint={checkpoint} {options} precision=32 output=out.h5 overwrite=true")
    labels = open_volume("out.h5").read()
    keep_arrays(name, labels=labels)
    note(name, {"options": options, **facts})
    sizes = np.unique(labels, return_counts=True)[1]
    print(f"## {name}: {len(sizes)} ids, the largest has {sizes.max() / labels.size:.0%}")


def keep_checkpoint(name, path, options):
    (STORE / "checkpoints").mkdir(exist_ok=True)
    content = Path(path).read_bytes()
    assert not holds_path(content)
    (STORE / "checkpoints" / f"{name}.ckpt.xz").write_bytes(lzma.compress(content))
    keep_labels(name, path, options)


def keep_shipped(path, options):
    """The weights themselves are in git already."""
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    keep_labels(path.stem, path, options, sha256=digest)


def unpack(name, path):
    """Write a stored checkpoint to a file."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(lzma.decompress((STORE / f"checkpoints/{name}.ckpt.xz").read_bytes()))


def holds_path(content):
    roots = Path.cwd(), PACKAGE, Path(sys.prefix), STORE
    return any(os.fsencode(root) in content for root in roots)


def family(name, *settings):
    common = re.sub(r" data\.\S+", "", COMMON) if name == "ffn" else COMMON
    run(f"train model={name} {common} {FAMILIES[name]} run_dir=runs/{name}")
    options = FFN_OPTIONS if name == "ffn" else "input=tissue.h5:raw size=[6,80,80]"
    keep_checkpoint(name, f"runs/{name}/checkpoints/best.ckpt", " ".join([options, *settings]))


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
    shutil.copyfile("runs/unfinished/metrics.csv", STORE / "expected" / "resumed.csv")


def make_edits(editor):
    """A split, merges, a kept pair, an undo that is redone and one that is not."""
    ids, counts = np.unique(editor.labels[1:], return_counts=True)
    most_pieces, *others = ids[np.argsort(-counts)].tolist()
    editor.split(np.array_split(editor.members(most_pieces), 2))
    editor.merge(others[:2])
    editor.undo()
    editor.redo()
    editor.keep((1, 2))
    editor.merge(others[2:4])
    editor.undo()


def names(offering, with_members, every_module):
    """One line a module, and below it one for each name that it offers, with its arguments."""
    lines = []
    for path in sorted(each.name for each in pkgutil.walk_packages(neuropil.__path__, "neuropil.")):
        if path != "neuropil.__main__" and (every_module or offering.fullmatch(path)):
            lines.append(path)
        if offering.fullmatch(path):
            module = importlib.import_module(path)
            offered = sorted(_offered(module, with_members), key=lambda pair: pair[0])
            lines += [" ".join([f"  {name}", *_arguments(thing)]) for name, thing in offered]
    (STORE / "names.txt").write_text("\n".join(lines) + "\n")


def _offered(module, with_members):
    for name, thing in vars(module).items():
        is_code = inspect.isfunction(thing) or inspect.isclass(thing)
        own = is_code and thing.__module__ == module.__name__
        if name.startswith("_") or not (own or name in getattr(module, "__all__", ())):
            continue
        yield name, thing
        if own and inspect.isclass(thing) and with_members.match(module.__name__):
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
    conf, lines = PACKAGE / "conf", []
    with hydra.initialize_config_module("neuropil.conf", version_base="1.3"):

        def add(command, *choice, prefix=""):
            config = OmegaConf.to_container(hydra.compose(command.replace("-", "_"), list(choice)))
            keys = [key for key, _ in leaves(config) if key.startswith(prefix)]
            lines.append(" ".join([" ".join([command, *choice]) + ":", *keys]))

        for command in COMMANDS:
            add(command)
        for group in GROUPS:
            for path in sorted((conf / group).rglob("*.yaml")):
                choice = f"{group}={path.relative_to(conf / group).with_suffix('')}"
                add("infer" if group == "engine" else "train", choice, prefix=f"{group}.")
    (STORE / "options.txt").write_text("\n".join(lines) + "\n")


def make(version, parts):
    """Run the `parts` that the command line names, or all, inside its scratch folder."""
    assert STORE.name == version, f"{PACKAGE} is the release of {STORE.name}"
    scratch, *chosen = sys.argv[1:]
    for folder in (Path(scratch), STORE):
        folder.mkdir(exist_ok=True)
    os.chdir(scratch)
    for part in chosen or parts:
        parts[part]()
    for file in STORE.rglob("*"):
        assert file.is_dir() or not holds_path(file.read_bytes()), file
