"""Write the files in v2/ with the second release, which is commit f7a230a.

    git worktree add ../released f7a230a
    PYTHONPATH=../released python tests/released/make_v2.py SCRATCH_FOLDER [PART ...]

The stored files stand for those that users have, so never write them again to make a test pass.
The inputs are the synthetic volumes of v1/. Commands run inside the scratch folder.
"""

import os
import re
import shutil
import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from recording import (
    COMMON,
    FAMILIES,
    PACKAGE,
    STORE,
    VOXEL_SIZE,
    Interrupted,
    boundary_nets,
    family,
    keep,
    keep_arrays,
    keep_checkpoint,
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

from neuropil.graphs import open_graph
from neuropil.graphs.tables import SCHEMAS
from neuropil.inference.blockwise import driver, stages
from neuropil.inference.blockwise.plan import Plan
from neuropil.proofreading.workspace import GraphWorkspace, Workspace
from neuropil.publishing.plan import Plan as PublishingPlan
from neuropil.publishing.workers import run_here
from neuropil.volumes import open_volume, write_volume

OFFERED = re.compile(
    r"neuropil\.(api|errors|hardware|graphs|cli\.main|(losses|metrics)\b.*"
    r"|annotations\.(points|skeletons|synapses)|artifacts\.checkpoints"
    r"|datamodules\.(appearance|augmentation|base|custom|mixed|phantom|preprocessing|public"
    r"|sampling|stacks|transforms)"
    r"|decoding\.(affinities|agglomeration|decoders|region_graph|subgraph|watershed)"
    r"|(evaluation|inference|training)\.run"
    r"|models\.(dense|lightning|muon|protocols|recipe|segmenter)"
    r"|models\..*\.(module|networks?|settings)"
    r"|networks\.(residual_unet|tiling|tta)|volumes(\.(geometry|opening|volume|writing))?)"
)
WITH_MEMBERS = re.compile(
    r"neuropil\.(graphs|metrics|volumes|datamodules\.(base|sampling|stacks)"
    r"|models\.(dense|lightning|protocols|recipe|segmenter))\b"
)
SHIPPED_INPUTS = {
    "fibsem-ffn": "input=voxels_10_10_10.h5:raw",
    "snemi3d-best": "input=tissue.h5:raw size=[5,80,80]",  # it merges nearly all of the usual one
}
CHANGED_AT = 1_700_000_000  # unfinished jobs record when an input changed, and git keeps no times
BLOCKS = "infer input=tissue.h5:raw precision=32 engine.block=[5,40,40]"
UNFINISHED = {  # the model and options of a run, and the stage and the task at which it stops
    "segmenting": ("learned_merging", "graph=segmenting.graph", "segment", 5),
    "numbering": ("learned_merging", "graph=numbering.graph start=[5,8,16]", "number0", 1),
    "writing": (
        "unet",
        "mask=mask.h5 start=[5,0,0] boundaries=borders.zarr shard=true",
        "write-boundaries-0",
        0,
    ),
    "overlapping": ("hypergraph", "size=[5,80,80]", "join0", 2),
}


def inputs():
    for path in STORE.with_name("v1").glob("*.h5"):
        shutil.copyfile(path, path.name)
    mask = np.ones((10, 80, 80), np.uint8)
    mask[5:, 40:, 40:] = 0
    write_volume("mask.h5", mask, VOXEL_SIZE, overwrite=True)
    keep("mask.h5")
    for path in Path().glob("*.h5"):
        os.utime(path, (CHANGED_AT, CHANGED_AT))
    note("inputs", {"changed_at": CHANGED_AT})


def own_parts():
    """The first needs trust. The second is a last.ckpt with parts that only training needs."""
    sys.path.insert(0, str(STORE))
    sys.dont_write_bytecode = True
    line = f"train {COMMON} model.recipe.patch=[4,32,32] model.recipe.learning_rate=0.01"
    line += " trainer.max_steps=200 model.architecture.widths=[8,8]"
    region = "input=tissue.h5:raw size=[6,80,80]"
    run(
        f"{line} model.architecture.network._target_=own_parts.Net "
        "model.architecture.network.width=8 run_dir=runs/own_network"
    )
    keep_checkpoint("own_network", "runs/own_network/checkpoints/best.ckpt", f"{region} trust=true")
    run(
        f"{line} model.recipe.loss._target_=own_parts.ScaledLoss tune=false "
        "model.recipe.optimizer._target_=torch.optim.Adam "
        "model.recipe.scheduler._target_=torch.optim.lr_scheduler.MultiStepLR "
        "model.recipe.scheduler.milestones=[170] run_dir=runs/own_recipe"
    )
    keep_checkpoint("own_recipe", "runs/own_recipe/checkpoints/last.ckpt", region)


def shipped():
    for path in sorted(PACKAGE.glob("weights/*.ckpt")):
        keep_shipped(path, SHIPPED_INPUTS.get(path.stem, "input=voxels_30_6_6.h5:raw"))


def remove(*patterns):
    for path in (each for pattern in patterns for each in Path().glob(pattern)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def keep_edits(name, line, workspace):
    """Record the export of a folder of edits, and the labels as they were before."""
    remove("before", "after")
    run(f"{line} export=before")
    with workspace.editing() as editor:
        make_edits(editor)
    run(f"{line} export=after")
    keep(workspace.path)
    keep_arrays(
        name,
        before=open_volume("before/corrected.h5:labels").read(),
        **{key: open_volume(f"after/corrected.h5:{key}").read() for key in ("labels", "checked")},
    )
    note(name, {"command": line, "folder": str(workspace.path)})


def edits():
    remove("labels.*")
    unpack("unet", "unet.ckpt")
    region = "start=[2,8,16] size=[6,64,56]"
    run(f"infer checkpoint=unet.ckpt input=tissue.h5:raw {region} precision=32 output=labels.h5")
    keep("labels.h5")
    line = "proofread image=tissue.h5:raw segmentation=labels.h5 cues=unet.ckpt"
    keep_edits("edits", line, Workspace(Path("labels.h5.edits"), open_volume("labels.h5").read()))


def graph_arrays(path):
    graph = open_graph(path)
    columns = {f"{t}.{name}": values for t in SCHEMAS for name, values in graph.read(t).items()}
    return {"supervoxels": graph.supervoxels.read(), **columns}


def graph():
    remove("graph*", "cut.h5")
    unpack("learned_merging", "learned_merging.ckpt")
    run(
        "infer checkpoint=learned_merging.ckpt input=tissue.h5:raw start=[1,8,0] precision=32 "
        "graph=graph output=out.h5 overwrite=true"
    )
    keep_movable("graph")
    line = "agglomerate graph=graph threshold=0.6"
    run(f"{line} output=cut.h5")
    labels, cut = (open_volume(name).read() for name in ("out.h5", "cut.h5"))
    keep_arrays("graph", labels=labels, cut=cut, **graph_arrays("graph"))
    note("graph", {"command": line})
    workspace = GraphWorkspace(Path("graph.edits"), open_graph("graph"))
    keep_edits("graph_edits", "proofread graph=graph", workspace)


@contextmanager
def in_process():
    """Run the tasks of block-wise inference here, in their order."""

    def run_all(client, task, numbers, engine):
        return run_here(task, numbers)

    with (
        mock.patch.object(stages, "run_all", run_all),
        mock.patch.object(driver, "run_all", run_all),
        mock.patch.object(driver, "connect", return_value=nullcontext()),
        mock.patch.object(driver, "_what_runs", return_value=""),
    ):
        yield


def interrupt(line, plan_class, *task):
    """Stop a job just before that task would store its result. All else that it wrote is there."""
    save = plan_class.save

    def dying(plan, stage, number, *result):
        if (stage, number) == task:
            raise Interrupted
        save(plan, stage, number, *result)

    try:
        with mock.patch.object(plan_class, "save", dying):
            run(line)
    except Interrupted:
        return
    raise AssertionError(f"There is no task {task}.")


def keep_unfinished(folder):
    """Give the facts about it that git would lose."""
    keep_movable(folder)
    inside = sorted(Path(folder).rglob("*"))
    empty = [each.as_posix() for each in inside if each.is_dir() and not any(each.iterdir())]
    return {"folder": folder, "empty_folders": empty}


def unfinished_blocks():
    for name, (model, more, *task) in UNFINISHED.items():
        remove(f"{name}.*", "borders.zarr")
        unpack(model, f"{model}.ckpt")
        line = f"{BLOCKS} checkpoint={model}.ckpt {more} output={name}.zarr"
        with in_process():
            interrupt(line, Plan, *task)
            facts = keep_unfinished(f"{name}.zarr.partial")
            run(line)
        arrays = graph_arrays(f"{name}.graph") if "graph=" in more else {}
        if "boundaries=" in more:
            arrays["boundaries"] = open_volume("borders.zarr").read().astype(np.float16)
        keep_arrays(f"unfinished_{name}", labels=open_volume(f"{name}.zarr").read(), **arrays)
        note(f"unfinished_{name}", {"command": line, **facts})


def published():
    """The finished folder was never interrupted, and is what the other one must become."""
    remove("site*", "resumed*")
    line = "publish segmentation=tissue.h5:labels image=tissue.h5:raw"
    line += " engine=memory engine.block=[10,40,40]"
    run(f"{line} output=site")
    keep("site")
    interrupt(f"{line} output=resumed", PublishingPlan, "trace", 2)
    note("published", {"command": line, **keep_unfinished("resumed.partial")})


PARTS = {
    "names": partial(names, OFFERED, WITH_MEMBERS, every_module=False),
    **{part.__name__: part for part in (options, inputs)},
    **{name: partial(family, name) for name in FAMILIES},
    "cconvlstm": partial(family, "cconvlstm", "threshold=0.35"),  # its tuned one merges everything
    **{part.__name__: part for part in (boundary_nets, own_parts, shipped, edits, graph)},
    **{part.__name__: part for part in (unfinished_run, unfinished_blocks, published)},
}

if __name__ == "__main__":
    make("v2", PARTS)
