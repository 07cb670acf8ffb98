"""Opening a stored graph in the browser. Nothing here imports PyTorch or reads a whole volume."""

from pathlib import Path

from neuropil.errors import UserError
from neuropil.graphs import StoredGraph, open_graph
from neuropil.proofreading.dataset import Dataset, open_region
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.graph_fragments import GraphFragments, check_size
from neuropil.proofreading.options import Proofreading, Viewing, check_inputs
from neuropil.proofreading.serving import check_viewer, edit, export, serve
from neuropil.proofreading.stored_image import open_stored_image
from neuropil.proofreading.workspace import GraphWorkspace, edits_folder
from neuropil.volumes import Box, open_volume
from neuropil.volumes.location import Location
from neuropil.volumes.placing import place_of


def view_graph(job: Viewing) -> None:
    """Serve a read-only page of the job's graph until the process is interrupted."""
    check_viewer()
    dataset, graph = open_graph_dataset(job)
    if job.edits:
        serve(job, dataset, GraphWorkspace(Path(job.edits).expanduser(), graph).read())
    else:
        serve(job, dataset, Editor(GraphFragments.open(graph)))


def proofread_graph(job: Proofreading) -> None:
    """Serve a page that edits the job's graph, or with `export` write the corrected volume."""
    if not job.export:
        check_viewer()
    dataset, graph = open_graph_dataset(job)
    covered = Box.of(dataset.image.shape, dataset.origin)
    box = Box.within(covered.stop, job.start or covered.start, job.size)
    if box & covered != box:
        raise UserError(f"start={list(box.start)} lies outside of {graph.folder}: {covered}.")
    folder = edits_folder(job.edits, source := Location(graph.folder))
    (workspace := GraphWorkspace(folder, graph)).start(renew=not job.edits)
    if not job.export:
        edit(job, dataset, workspace, source)
    elif Path(job.export).expanduser().resolve().is_relative_to(graph.folder.resolve()):
        raise UserError(f"{job.export} lies in the graph. Choose another name for the export.")
    else:
        export(job, dataset, workspace, box.relative_to(covered))


def open_graph_dataset(job: Viewing) -> tuple[Dataset, StoredGraph]:
    """Open the job's graph, and the parts of the other volumes that it covers."""
    check_inputs(job)
    check_size(graph := open_graph(str(job.graph)))
    image = open_volume(job.image) if job.image else open_stored_image(graph)
    voxel_size = job.voxel_size or image.voxel_size or graph.header.voxel_size
    if not voxel_size:
        raise UserError(f"{image.name} states no voxel size. Add voxel_size=[z,y,x].")
    if (box := place_of(graph.supervoxels, image)) & image.box != box:
        raise UserError(
            f"{graph.folder} covers {box}, which is not within {image.name}. Give the image that "
            "was segmented."
        )
    truth, uncertainty = (
        open_region(image, graph.supervoxels, box, name) for name in (job.truth, job.uncertainty)
    )
    return Dataset(image.crop(box), voxel_size, box.start, truth, uncertainty), graph
