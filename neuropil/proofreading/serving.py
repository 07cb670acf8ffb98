"""Serving the page, or exporting in its place, once the volumes and the edits are open."""

import logging
import threading
import webbrowser
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from neuropil.errors import UserError, install_command
from neuropil.proofreading.dataset import Dataset
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.options import Proofreading, Viewing
from neuropil.proofreading.workspace import Workspace
from neuropil.publishing.origins import is_loopback, start_neuroglancer
from neuropil.volumes import Box
from neuropil.volumes.edit_folders import note_folder
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import reserving

log = logging.getLogger(__name__)


def edit(job: Proofreading, dataset: Dataset, workspace: Workspace, source: Location) -> None:
    """Serve a page that edits the graph or the labels at `source`."""
    with workspace.editing() as editor:
        note_folder(source, workspace.path)
        log.info("Each edit goes to %s", workspace.log)
        serve(job, dataset, editor, workspace.next_export)


def export(
    job: Proofreading, dataset: Dataset, workspace: Workspace, box: Box | None = None
) -> None:
    """Write the corrected volume, or a `box` of it, to the job's `export`."""
    editor, folder = workspace.read(), Path(str(job.export)).expanduser()
    inputs = {"image": job.image, "segmentation": job.segmentation, "edits": workspace.path}
    with reserving(outputs={"export": folder}, inputs=inputs):
        dataset.export(editor, job.objects, folder, box)
    if job.edits and not editor.done:
        log.warning("%s holds no edit. Is it the folder that you meant?", workspace.path)
    log.info("Wrote %s, with %d edits from %s", job.export, len(editor.done), workspace.path)


def check_viewer() -> None:
    """Fail now if Neuroglancer is not installed."""
    if not find_spec("neuroglancer"):
        raise UserError(f"The page needs Neuroglancer. Run: {install_command('viewer')}")


def serve(
    job: Viewing, dataset: Dataset, editor: Editor, next_export: Callable[[], Path] | None = None
) -> None:
    """Serve the page until the process is interrupted. Without `next_export`, it is read-only."""
    logging.getLogger().addHandler(logging.NullHandler())  # or Neuroglancer would echo our messages
    from neuropil.proofreading.controls import Controls
    from neuropil.proofreading.page import Page

    start_neuroglancer(job.host, job.port)
    Controls(page := Page(dataset, editor), next_export)
    if not is_loopback(job.host):
        log.warning("Anyone who can reach %s and learns the address can use the page.", job.host)
    print(url := page.viewer.get_viewer_url(), flush=True)
    log.info("Open that address. Ctrl+C ends this command")
    if job.browser:
        webbrowser.open(url)
    threading.Event().wait()
