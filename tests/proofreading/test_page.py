"""The real page, in headless Chromium. Its screenshots are left in pytest's temporary folder."""

import io
import json
import subprocess
import sys
from contextlib import contextmanager

import neuroglancer
import numpy as np
import pytest
from matplotlib.image import imread
from neuroglancer.static_file_server import StaticFileServer
from rig import same_partition
from scipy import ndimage
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from neuropil.volumes import VoxelSize, open_volume
from neuropil.volumes.formats.ome_zarr import Pyramid

pytestmark = pytest.mark.slow


class User:
    def __init__(self, browser, folder):
        self.browser, self.folder = browser, folder

    def wait(self, condition):
        WebDriverWait(self.browser, 60, 0.05).until(lambda _: condition())

    def text(self):
        return self.browser.find_element("tag name", "body").text

    def panels(self):
        return self.browser.find_elements("css selector", ".neuroglancer-rendered-data-panel")

    def reads(self, text):
        self.wait(lambda: text in self.text())

    def script(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def settles(self):
        self.wait(lambda: self.script("window.viewer && viewer.isReady()"))

    def presses(self, key, held=None):
        chain = ActionChains(self.browser)
        (
            chain.key_down(held).send_keys(key).key_up(held) if held else chain.send_keys(key)
        ).perform()

    def points_at(self, y, x):
        """A chain of actions that starts with the mouse on this pixel of the section."""
        self.settles()
        state = self.script("viewer.state.toJSON()")
        offset = (np.add((x, y), 0.5) - state["position"][:2]) / state["crossSectionScale"]
        panel = self.panels()[0]
        ActionChains(self.browser, 0).move_to_element_with_offset(
            panel, *map(int, offset)
        ).perform()
        mouse = "viewer.mouseState.active && Array.from(viewer.mouseState.position)"
        self.wait(lambda: (at := self.script(mouse)) and np.allclose(at[:2], (x, y), atol=2))
        return ActionChains(self.browser)

    def selection(self):
        return set(self.script("viewer.state.toJSON().layers[1].segments || []")) - {"0"}

    def selects(self, y, x, segment=None):
        before = self.selection()
        self.points_at(y, x).double_click().perform()
        self.wait(lambda: self.selection() > before)
        assert segment in {None, *self.selection()}

    def clicks(self, y, x, held):
        self.points_at(y, x).key_down(held).click().key_up(held).perform()

    def sees(self, name):
        self.settles()
        (self.folder / f"{name}.png").write_bytes(png := self.browser.get_screenshot_as_png())
        return imread(io.BytesIO(png))[..., :3]


def mesh_pixels(screenshot):
    """The coloured ones in the 3D panel, but for thin lines."""
    return ndimage.binary_erosion(
        np.ptp(screenshot[100:550, 650:], axis=2) > 0.1, iterations=3
    ).sum()


@contextmanager
def opened(command, rods, browser, graph=None):
    """The process ends by SIGKILL."""
    files = [f"{key}={rods}:{key}" for key in ("truth", "segmentation", "boundaries")]
    files = [files[0], f"graph={graph}"] if graph else files
    line = [sys.executable, "-m", "neuropil", command, f"image={rods}:raw", *files, "browser=false"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline()
            assert url.startswith("http://127.0.0.1:")
            browser.get(url)
            (user := User(browser, rods.parent)).reads("Edits so far")
            yield user
        finally:
            process.kill()


@pytest.mark.long
def test_a_merge_a_split_an_undo_a_restart_and_an_export(rods, browser):
    original = rods.read_bytes()
    with opened("proofread", rods, browser) as user:
        assert "merge the selected" in user.text()
        user.selects(30, 100, "8")
        part = mesh_pixels(user.sees("0-selected"))
        user.selects(100, 100, "9")
        user.reads("Merge 8 and 9?")
        user.presses("m")
        user.reads("Merged into 8")
        assert not user.selection()
        user.selects(30, 100, "8")
        assert mesh_pixels(user.sees("1-merged")) > 1.5 * part > 0
        user.presses(Keys.ESCAPE)
        user.reads("Nothing is selected")
        assert not user.selection()

        user.clicks(60, 20, Keys.CONTROL)
        user.reads("Point 1 in 7")
        user.clicks(60, 60, Keys.SHIFT)
        user.reads("Point 2 in 7")
        user.sees("2-sides")
        user.presses("s")
        user.reads("Split 10 from 7")
        user.presses("z", Keys.CONTROL)
        user.reads("Undid a split of 7 and 10")
        assert not user.selection()

    with opened("proofread", rods, browser) as user:
        user.reads("Edits so far: 1")
        user.points_at(60, 60).click().perform()
        user.presses("n")
        user.reads("one segment, 7")
        user.sees("3-likely-error")
        user.presses("y", Keys.CONTROL)
        user.reads("Redid a split")
        user.selects(60, 20)
        user.selects(60, 60)
        user.reads("Merge 7 and 10?")
        user.presses("e")
        user.reads("Wrote")
        user.sees("4-exported")

    (export,) = rods.parent.glob("*.edits/export-1")
    names = {path.name for path in export.iterdir()}
    assert names == {"corrected.h5", "7.obj", "7.swc", "10.obj", "10.swc"}
    labels, truth = open_volume(f"{export}/corrected.h5:labels"), open_volume(f"{rods}:truth")
    inside = np.abs(np.arange(120) % 40 - 19.5) < 17
    assert same_partition(labels.read()[..., inside], truth.read()[..., inside])
    assert rods.read_bytes() == original


def test_a_question_on_a_graph_can_be_answered_at_a_glance(rods, store_rods, browser):
    with opened("proofread", rods, browser, store_rods()) as user:
        user.points_at(60, 60).click().perform()
        user.presses("n")
        user.reads("one segment, 7")
        assert user.text().startswith("Are red and blue one object?")
        user.wait(lambda: len(user.panels()) == 3)
        picture = user.sees("question")
        for panel in user.panels():  # two sections, and the meshes
            top, left, height, width = (int(panel.rect[k]) for k in ("y", "x", "height", "width"))
            middle = picture[top + height // 2 - 40 :, left + width // 2 - 40 :][:80, :80]
            red, green, blue = middle.transpose(2, 0, 1)
            assert (red > np.maximum(green, blue) + 0.1).sum() > 300
            assert (blue > np.maximum(red, green) + 0.1).sum() > 300
            assert (np.minimum(red, green) > blue + 0.3).sum() > 50  # the ring
        user.presses("s")
        user.reads("Split 10 from 7")
        user.presses("n")
        user.reads("yes, merge 8 and 9")
        user.selects(60, 75)  # a neighbour, only to see it
        user.sees("neighbour")
        user.presses("m")
        user.reads("Merged into 8")
        assert not user.selection()
    merge = json.loads((rods.parent / "graph.edits/edits.jsonl").read_text().splitlines()[-1])
    assert (merge["moved"], merge["segment"]) == ([11, 12], 8)


@pytest.mark.long
def test_view_steps_through_likely_errors_and_writes_nothing(rods, browser):
    with opened("view", rods, browser) as user:
        user.points_at(60, 60).click().perform()
        user.presses("nm")
        user.reads("Likely error 1")
        user.presses("n")
        user.reads("Likely error 2")
        assert "merge" not in user.text()
    assert list(rods.parent.iterdir()) == [rods]


def test_neuroglancer_draws_the_pyramid_of_a_block_wise_run(browser, tmp_path):
    pyramid = Pyramid.coarsening((4, 600, 600), VoxelSize(40, 4, 4))
    for level in pyramid.create(tmp_path / "a.zarr", np.dtype(np.uint64), {}):
        level[:] = (1 + 2**40 * (np.indices(level.shape)[2] > level.shape[2] / 2)).astype("<u8")
    with StaticFileServer(str(tmp_path / "a.zarr"), bind_address="127.0.0.1") as url:
        viewer = neuroglancer.Viewer(allow_credentials=False)
        with viewer.txn() as state:
            state.dimensions = neuroglancer.CoordinateSpace(
                names=list("xyz"), units="nm", scales=[4, 4, 40]
            )
            state.layers["ids"] = neuroglancer.SegmentationLayer(source=f"zarr://{url}")
            state.layout, state.position, state.cross_section_scale = "xy", (300, 300, 2), 2
        browser.get(viewer.get_viewer_url())
        (user := User(browser, tmp_path)).points_at(250, 500)
        user.reads(str(2**40 + 1))
        user.sees("pyramid")
