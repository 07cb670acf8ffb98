"""Opening a segmentation in the browser, to look at or to correct."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from neuropil.errors import UserError
from neuropil.graphs.stored import check_if_supervoxels
from neuropil.proofreading.dataset import Dataset, check_new_export, open_region
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.fragments import Fragments
from neuropil.proofreading.graph_run import proofread_graph, view_graph
from neuropil.proofreading.options import Proofreading, Viewing, check_inputs
from neuropil.proofreading.serving import check_viewer, edit, export, serve
from neuropil.proofreading.workspace import Workspace, edits_folder
from neuropil.volumes import Box, Volume, VoxelSize, open_volume
from neuropil.volumes.edit_folders import ABOUT
from neuropil.volumes.limits import check_memory
from neuropil.volumes.location import Location
from neuropil.volumes.placing import place_of

log = logging.getLogger(__name__)

# The peak memory of each voxel, while the supervoxels are found and once they are stored.
_FIRST_BYTES, _LATER_BYTES = 85, 27


def view(job: Viewing) -> None:
    """Serve a read-only page of a segmentation until the process is interrupted."""
    if job.graph:
        view_graph(job)
        return
    check_viewer()
    dataset, labels, fragments = open_dataset(job, is_cut=bool(job.edits))
    folder = Path(job.edits or "").expanduser()
    serve(job, dataset, Workspace(folder, labels).read() if job.edits else Editor(fragments()))


def proofread(job: Proofreading) -> None:
    """Serve a page that edits a segmentation, or with `export` write the corrected one."""
    if job.graph:
        proofread_graph(job)
        return
    if not job.export:
        check_viewer()
    folder = edits_folder(job.edits, source := Location.parse(str(job.segmentation)))
    if not (is_cut := (folder / ABOUT).is_file()) and job.export:
        check_new_export(Path(job.export).expanduser())  # before the long wait
    dataset, labels, fragments = open_dataset(job, is_cut)
    workspace = Workspace(folder, labels)
    workspace.create(fragments, job.boundaries or job.cues, renew=not job.edits)
    if job.export:
        export(job, dataset, workspace)
    else:
        edit(job, dataset, workspace, source)


def open_dataset(
    job: Viewing, is_cut: bool = False
) -> tuple[Dataset, np.ndarray, Callable[[], Fragments]]:
    """Open the volumes of a job's region. `is_cut` says that its supervoxels are stored already.

    Returns:
        The dataset, the region's (z, y, x) labels, and a function that cuts those into supervoxels,
        which is slow.
    """
    check_inputs(job)
    image, segmentation = open_volume(str(job.image)), open_volume(str(job.segmentation))
    voxel_size = job.voxel_size or image.voxel_size or segmentation.voxel_size
    if not voxel_size:
        raise UserError(f"{image.name} states no voxel size. Add voxel_size=[z,y,x].")
    covered = place_of(segmentation, image)
    if 0 in (shared := covered & image.box).shape:
        raise UserError(
            f"{segmentation.name} starts at {covered.start}, outside of {image.name}. If that is "
            "wrong, add its true start in voxels to its name: @offset=z,y,x."
        )
    box = Box.within(shared.stop, job.start or shared.start, job.size)
    if box & shared != box:
        raise UserError(f"start={list(box.start)} lies outside of {segmentation.name}: {shared}.")
    if shared != covered:
        log.warning(
            "Only %s of the segmentation's %s voxels lie in the image.", shared.shape, covered.shape
        )
    region = partial(open_region, image, segmentation, box)
    dataset = Dataset(
        image.crop(box), voxel_size, box.start, region(job.truth), region(job.uncertainty)
    )
    _check_size(dataset, segmentation.name, is_cut)
    check_if_supervoxels(str(job.segmentation))
    labels = segmentation.crop(box.relative_to(covered)).read_ids()
    if not labels.any():
        raise UserError(f"{segmentation.name} holds no segment in the region.")
    boundaries = region(job.boundaries, False)

    def cut() -> Fragments:
        _check_size(dataset, segmentation.name, is_cut=False)
        return _fragments(job, labels, image, box, voxel_size, boundaries)

    return dataset, labels, cut


def _check_size(dataset: Dataset, name: str, is_cut: bool) -> None:
    shown = [dataset.image, dataset.uncertainty]
    each = sum(volume.dtype.itemsize for volume in shown if volume) + 8 * bool(dataset.truth)
    each += _LATER_BYTES if is_cut else _FIRST_BYTES
    check_memory(
        f"Opening {' x '.join(map(str, dataset.image.shape))} voxels of {name}",
        needed=math.prod(dataset.image.shape) * each,
        remedy="Take a region with start=[z,y,x] size=[z,y,x]. Or give graph= in place of "
        "segmentation=, which reads voxels on demand: neuropil infer graph=... stores one.",
    )


def _fragments(
    job: Viewing,
    labels: np.ndarray,
    image: Volume,
    box: Box,
    voxel_size: VoxelSize,
    boundaries: Volume | None,
) -> Fragments:
    """Cut the labels of a box along the `boundaries`, or along those that the cues predict."""
    # These import PyTorch, for which neither a refusal nor a later start should wait.
    from neuropil.artifacts.checkpoints import load_cues
    from neuropil.datamodules.preprocessing import Preprocessing
    from neuropil.datamodules.scale import resampled_for
    from neuropil.decoding.affinities import NEAREST, Affinities
    from neuropil.decoding.boundaries import BoundaryAffinities, read_boundaries
    from neuropil.decoding.watershed import supervoxels
    from neuropil.hardware import choose_device

    log.info("Finding the supervoxels")
    affinities: Affinities
    if boundaries:
        affinities = BoundaryAffinities.of(read_boundaries(boundaries), voxel_size)
        scale = Preprocessing(voxel_size)
    else:
        model = load_cues(job.cues, job.trust).to(choose_device())
        model.set_scale(
            replace(resampled_for(model.preprocessing, voxel_size), voxel_size=voxel_size)
        )
        with model.predicting():
            affinities, scale = model.affinities(model.read_block(image, box)), model.preprocessing
    basins, values = (
        scale.restore(a, box) for a in (supervoxels(affinities), affinities.values[:3])
    )
    return Fragments.of(labels, basins, Affinities(values, NEAREST, affinities.voxel_size))
