"""What Neuroglancer shows. It knows nothing of keys."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import neuroglancer
import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.banner import PageWithBanner
from neuropil.proofreading.chunk_cache import ChunkCache
from neuropil.proofreading.dataset import Dataset
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.sources import Source, dimensions
from neuropil.proofreading.surfaces import BLOCK, Mesh, Surfaces, mesh_of_blocks, pool
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.geometry import as_shape

log = logging.getLogger(__name__)

T = TypeVar("T")

_SIDE_COLOURS = ("#ff3030", "#3080ff")
_SIDES_ALPHA, _OTHERS_ALPHA = 0.25, 0.12
_SAMPLED = (3, 384, 384)  # voxels to each side of the middle, whose greys set the contrast
_QUESTION_NANOMETRES = 1600, 5000  # across about 400 pixels of a section, and across the 3D panel
_UNCERTAINTY_SHADER = """#uicontrol invlerp uncertainty
void main() { emitRGBA(vec4(1.0, 0.8, 0.0, uncertainty())); }"""
_RING_SHADER = """void main() {
  setPointMarkerColor(vec4(0.0)); setPointMarkerBorderColor(vec4(1.0, 0.9, 0.2, 1.0));
  setPointMarkerSize(44.0); setPointMarkerBorderWidth(4.0);
}"""


class Page:
    """A Neuroglancer viewer of a `Dataset` and of the editor's segments."""

    def __init__(self, specimen: Dataset, editor: Editor) -> None:
        self.dataset, self.editor = specimen, editor
        neuroglancer.set_static_content_source(source=PageWithBanner())
        self.viewer = neuroglancer.Viewer(allow_credentials=False)
        self._surfaces = Surfaces(editor.fragments, specimen.voxel_size)
        self._error_probability = np.zeros(len(editor.labels), np.float32)
        self._side_of = np.zeros(len(editor.labels), np.uint8)
        self._segments = self._painted(editor.labels, self._segment_mesh)
        self._sides = self._painted(self._side_of, self._segment_mesh)
        self._uncertainty = self._painted(self._error_probability)
        self._has_asked, self._last_error = False, ""
        self._pending: list[Callable[[Any], None]] | None = None
        self._change(self._add_layers)

    def _painted(self, values: np.ndarray, surface: Callable[[int], Mesh] | None = None) -> Source:
        """Make a source that shows each supervoxel with its present entry in `values`."""
        supervoxels = self.editor.fragments.supervoxels
        return self._source(lambda box: values[supervoxels[box.slices]], values.dtype, surface)

    def _source(
        self,
        read: Callable[[Box], np.ndarray],
        dtype: type | np.dtype,
        surface: Callable[[int], Mesh] | None = None,
    ) -> Source:
        return Source(
            self.dataset, self._reporting(read), dtype, surface and self._reporting(surface)
        )

    def _reporting(self, function: Callable[[Any], T]) -> Callable[[Any], T]:
        """Say why a chunk or a mesh is missing. The page would only leave its place blank."""

        def reporting(argument: Any) -> T:
            try:
                return function(argument)
            except UserError as error:
                if str(error) != self._last_error:
                    self._last_error = str(error)
                    log.warning("%s", error)
                    self.say(damage=str(error))
                raise ValueError(str(error)) from error  # which Neuroglancer answers with a 400

        return reporting

    def _segment_mesh(self, segment: int) -> Mesh:
        members = np.flatnonzero(self.editor.labels == segment)
        return self._surfaces.mesh(members if segment else members[:0])

    def _segment_sources(self) -> list[Any]:
        """Make a new source of meshes for each edit, since the page caches those of an old one."""
        meshes = self._painted(self.editor.labels, self._segment_mesh)
        return [_only("default", self._segments), _only("meshes", meshes)]

    def _side_sources(self, sides: Sequence[np.ndarray], near: Shape | None) -> list[Any]:
        def surface(number: int) -> Mesh:
            return self._surfaces.mesh(
                dict(enumerate(sides, 1)).get(number, np.zeros(0, int)), near
            )

        meshes = self._painted(self._side_of, surface)
        self._side_token: str = meshes.token
        return [_only("default", self._sides), _only("meshes", meshes)]

    def _add_layers(self, state: Any) -> None:
        dataset, layers = self.dataset, state.layers
        state.dimensions = dimensions(dataset)
        state.position = self._position(as_shape(np.floor_divide(dataset.image.shape, 2)))
        state.layout, state.show_axis_lines, state.show_slices = "xy-3d", False, False
        state.projection_scale = 1.5 * max(dataset.image.shape[1:])
        state.cross_section_scale = min(1, max(dataset.image.shape[1:]) / 640)
        layers["image"] = self._grey_layer(dataset.image)
        layers["segments"] = neuroglancer.SegmentationLayer(
            source=self._segment_sources(), selected_alpha=0.35, not_selected_alpha=_OTHERS_ALPHA
        )
        if dataset.uncertainty:
            layers["uncertainty"] = self._grey_layer(
                dataset.uncertainty, shader=_UNCERTAINTY_SHADER
            )
        else:
            layers["uncertainty"] = neuroglancer.ImageLayer(
                source=self._uncertainty, shader=_UNCERTAINTY_SHADER
            )
        if dataset.truth:
            layers["truth"] = self._truth_layer(dataset.truth)
            layers["truth"].visible = False
        layers["sides"] = neuroglancer.SegmentationLayer(
            source=self._side_sources([], None),
            segments=[1, 2],
            segment_colors=dict(enumerate(_SIDE_COLOURS, 1)),
            object_alpha=0.45,  # so that the ring shows inside
            hover_highlight=False,
            pick=False,
        )
        layers["sides"].visible = layers["uncertainty"].visible = False
        layers["points"] = neuroglancer.LocalAnnotationLayer(
            dimensions=state.dimensions,
            annotation_properties=[neuroglancer.AnnotationPropertySpec(id="colour", type="rgb")],
            shader="void main() { setColor(prop_colour()); setPointMarkerSize(12.0); }",
        )
        layers["contact"] = neuroglancer.LocalAnnotationLayer(
            dimensions=state.dimensions, shader=_RING_SHADER, pick=False
        )

    def _held(self, volume: Volume, as_ids: bool = False) -> Volume:
        """Load or cache a volume as the supervoxels are, so that no chunk is decoded twice."""
        if isinstance(self.editor.fragments.supervoxels, np.ndarray):
            return Volume(volume.read_ids() if as_ids else volume.read())
        return Volume(ChunkCache(volume, as_ids))

    def _truth_layer(self, truth: Volume) -> Any:
        held, cell = self._held(truth, as_ids=True), self._surfaces.cell

        def surface(number: int) -> Mesh:
            masks = ((box, held.read(box) == number) for box in held.box.blocks(BLOCK))
            counts = {
                as_shape(np.floor_divide(box.start, BLOCK)): pool(mask, cell)
                for box, mask in masks
                if number and mask.any()
            }
            return mesh_of_blocks(counts, cell)

        source = self._source(held.read, np.uint64, surface)
        return neuroglancer.SegmentationLayer(source=source)

    def _grey_layer(self, volume: Volume, shader: str | None = None) -> Any:
        volume = self._held(volume)
        middle = Box.of((1, 1, 1), np.floor_divide(volume.shape, 2))
        sample = volume.read(middle.grow(_SAMPLED) & volume.box)[:, ::2, ::2]
        low, high = np.nanpercentile(sample.astype(float), [0.1, 99.9]).tolist()
        dtype = volume.dtype if volume.dtype in (np.uint8, np.uint16) else np.dtype(np.float32)
        levels = np.array([low, high if high > low else 1]).astype(dtype).tolist()
        return neuroglancer.ImageLayer(
            source=self._source(volume.read, dtype),
            shader_controls={"uncertainty" if shader else "normalized": {"range": levels}},
            **({"shader": shader} if shader else {}),
        )

    def _position(self, voxel: Shape) -> list[float]:
        return (np.add(voxel, self.dataset.origin)[::-1] + 0.5).tolist()

    def voxel_at(self, position: Sequence[float] | None) -> Shape | None:
        """Convert an (x, y, z) position on the page to a (z, y, x) voxel of the region, or None."""
        if position is None:
            return None
        voxel = as_shape(np.floor(position)[::-1] - self.dataset.origin)
        return voxel if voxel in self.dataset.image.box else None

    def _change(self, change: Callable[[Any], None]) -> None:
        if self._pending is None:
            self.viewer.retry_txn(change, lock=True)
        else:
            self._pending.append(change)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Send all changes that are made within as one, since the page redraws wholly for each."""
        pending: list[Callable[[Any], None]] = []
        self._pending = pending
        try:
            yield
        finally:
            self._pending = None
            if pending:
                self.viewer.retry_txn(lambda state: [each(state) for each in pending], lock=True)

    def say(self, **messages: str) -> None:
        """Show messages. Each replaces the last one of the same name.

        `question`, `answers`, `status` and `damage` go above the panels, and `viewing` and
        `editing` below. A key in square brackets is drawn as a key.
        """
        with self.viewer.config_state.txn(lock=True) as config:
            for name, text in messages.items():
                config.status_messages[name] = f"{name}: {text}"

    def refresh(self, doubt: np.ndarray) -> None:
        """Redraw after an edit. `doubt` is each supervoxel's probability of lying at an error."""
        self._error_probability[:] = doubt
        self._segments.invalidate()
        self._uncertainty.invalidate()
        sources = self._segment_sources()
        self._change(lambda state: setattr(state.layers["segments"], "source", sources))

    def selection(self, view: Any) -> list[int]:
        """List the segments that are selected in one of Neuroglancer's states."""
        if "segments" not in view.layers:  # the user may close a layer
            return []
        return sorted(int(each) for each in view.layers["segments"].segments if each)

    def on_selection(self, callback: Callable[[], object]) -> None:
        """Call back whenever the selection has changed. The callback must not wait for the page."""
        last: list[int] = []

        def compare() -> None:
            if (now := self.selection(self.viewer.state)) != last:
                last[:] = now
                callback()

        self.viewer.shared_state.add_changed_callback(compare)

    def is_up_to_date(self, view: Any) -> bool:
        """Tell whether a state that a browser has sent already had the last `show_split`."""
        return "sides" in view.layers and self._side_token in str(view.layers["sides"].to_json())

    def go_to(self, voxel: Shape) -> None:
        """Move the view to a (z, y, x) voxel."""
        self._change(lambda state: setattr(state, "position", self._position(voxel)))

    def show_split(
        self,
        sides: Sequence[np.ndarray],
        points: Mapping[Shape, int],
        contact: tuple[Shape, Shape] | None = None,
    ) -> None:
        """Colour the supervoxels of two `sides` red and blue, and the `points` by their side.

        It clears the selection. While there are sides, no other segment is coloured.
        `contact` is a voxel of each side. The view moves there, and a ring marks the place.
        """
        self._side_of[:] = 0
        for number, side in enumerate(sides, 1):
            self._side_of[side] = number
        self._sides.invalidate()
        sources = self._side_sources(sides, contact[0] if contact else None)
        marks = [
            neuroglancer.PointAnnotation(
                id=str(voxel), point=self._position(voxel), props=[_SIDE_COLOURS[side]]
            )
            for voxel, side in points.items()
        ]
        places = self._places(*contact) if contact else []
        rings = [neuroglancer.PointAnnotation(id=str(place), point=place) for place in places]

        def change(state: Any) -> None:
            layers, segments = state.layers, state.layers["segments"]
            layers["sides"].visible, layers["sides"].source = len(sides) > 0, sources
            layers["sides"].selected_alpha = _SIDES_ALPHA
            layers["points"].annotations, layers["contact"].annotations = marks, rings
            segments.not_selected_alpha = 0 if len(sides) else _OTHERS_ALPHA
            # With none selected, Neuroglancer colours them all.
            segments.segments = [0] if len(sides) else []
            if contact:
                self._look_at(state, places, zoom)

        zoom = not self._has_asked  # later, the zoom is the user's
        self._change(change)
        self._has_asked |= bool(contact)

    def toggle_sides(self) -> None:
        """Hide the colours of the sides in the sections, or show them again."""

        def change(state: Any) -> None:
            layer = state.layers["sides"]
            layer.selected_alpha = 0 if layer.selected_alpha else _SIDES_ALPHA

        self._change(change)

    def _places(self, first: Shape, second: Shape) -> list[list[float]]:
        """Give the positions that show a contact: one, or one in each of two thick sections."""
        middle = as_shape(np.add(first, second) // 2)
        if self.dataset.voxel_size.is_isotropic:
            return [self._position(middle)]
        low, high = sorted([first[0], second[0]])
        if low == high:
            high += 1 if high + 1 < self.dataset.image.shape[0] else -min(1, high)
        return [self._position((z, *middle[1:])) for z in sorted({low, high})]

    def _look_at(self, state: Any, places: list[list[float]], zoom: bool) -> None:
        voxel_size, state.position = self.dataset.voxel_size, places[0]
        if zoom:
            section, volume = np.divide(_QUESTION_NANOMETRES, min(voxel_size)).tolist()
            state.cross_section_scale, state.projection_scale = section / 400, volume
            state.show_default_annotations = False
            if voxel_size.is_isotropic:
                state.layout = "4panel"
        if len(places) == 2:
            names = [layer.name for layer in state.layers]
            left, right, meshes = (
                neuroglancer.LayerGroupViewer(layers=names, layout=layout)
                for layout in ("xy", "xy", "3d")
            )
            right.position.link, right.position.value = "relative", places[1]
            state.layout = neuroglancer.row_layout([left, right, meshes])


def _only(part: str, source: Source) -> Any:
    return neuroglancer.LayerDataSource(
        source, subsources={part: True}, enable_default_subsources=False
    )
