"""What Neuroglancer shows. It knows nothing of keys."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import neuroglancer
import numpy as np

from neuropil.proofreading.dataset import Dataset
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.sources import Source, dimensions
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.geometry import as_shape

_SIDE_COLOURS = ("#ff3030", "#3080ff")
_UNCERTAINTY_SHADER = """#uicontrol invlerp uncertainty
void main() { emitRGBA(vec4(1.0, 0.8, 0.0, uncertainty())); }"""


class Page:
    """A Neuroglancer viewer of a `Dataset` and of the editor's segments."""

    def __init__(self, specimen: Dataset, editor: Editor) -> None:
        self.dataset, self.editor = specimen, editor
        self.viewer = neuroglancer.Viewer(allow_credentials=False)
        self._error_probability = np.zeros(len(editor.labels), np.float32)
        self._segments = self._painted(editor.labels, self._mask)
        self._uncertainty = self._painted(self._error_probability)
        self._change(self._add_layers)

    def _painted(self, values: np.ndarray, mask: Any = None) -> Source:
        """Each supervoxel in its present value."""
        supervoxels = self.editor.fragments.supervoxels
        return Source(self.dataset, lambda b: values[supervoxels[b.slices]], values.dtype, mask)

    def _mask(self, segment: int) -> tuple[np.ndarray, Box] | None:
        members = np.flatnonzero(self.editor.labels == segment)
        return self.editor.fragments.mask(members) if segment and len(members) else None

    def _segment_sources(self) -> list[Any]:
        """The page never fetches a mesh twice from one source, so each edit needs a new one."""
        meshes = self._painted(self.editor.labels, self._mask)
        return [_only("default", self._segments), _only("meshes", meshes)]

    def _add_layers(self, state: Any) -> None:
        dataset, layers = self.dataset, state.layers
        state.dimensions = dimensions(dataset)
        state.position = self._position(as_shape(np.floor_divide(dataset.image.shape, 2)))
        state.layout, state.show_axis_lines, state.show_slices = "xy-3d", False, False
        state.projection_scale = 1.5 * max(dataset.image.shape[1:])
        state.cross_section_scale = min(1, max(dataset.image.shape[1:]) / 640)
        layers["image"] = self._grey_layer(dataset.image)
        layers["segments"] = neuroglancer.SegmentationLayer(
            source=self._segment_sources(), selected_alpha=0.35, not_selected_alpha=0.12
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
            truth = dataset.truth.read_ids()
            source = Source(
                dataset, lambda b: truth[b.slices], np.uint64, lambda n: _cropped(truth == n)
            )
            layers["truth"] = neuroglancer.SegmentationLayer(source=source)
            layers["truth"].visible = False
        numbers = self._painted(
            np.arange(len(self._error_probability), dtype=np.uint32), lambda _: None
        )
        layers["sides"] = neuroglancer.SegmentationLayer(
            source=_only("default", numbers), pick=False
        )
        layers["sides"].visible = layers["uncertainty"].visible = False
        layers["points"] = neuroglancer.LocalAnnotationLayer(
            dimensions=state.dimensions,
            annotation_properties=[neuroglancer.AnnotationPropertySpec(id="colour", type="rgb")],
            shader="void main() { setColor(prop_colour()); setPointMarkerSize(12.0); }",
        )

    def _grey_layer(self, volume: Volume, shader: str | None = None) -> Any:
        volume = Volume(volume.read())  # a compressed file would be decoded anew for each chunk
        sample = volume.read(Box.of((1, *volume.shape[1:]), (volume.shape[0] // 2, 0, 0)))
        low, high = np.nanpercentile(sample.astype(float), [0.1, 99.9]).tolist()
        dtype = volume.dtype if volume.dtype in (np.uint8, np.uint16) else np.dtype(np.float32)
        levels = np.array([low, high if high > low else 1]).astype(dtype).tolist()
        return neuroglancer.ImageLayer(
            source=Source(self.dataset, volume.read, dtype),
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
        self.viewer.retry_txn(change, lock=True)

    def say(self, **messages: str) -> None:
        """Show messages in the status bar. Each replaces the last one of the same name."""
        with self.viewer.config_state.txn() as config:
            for name, text in messages.items():
                config.status_messages[name] = text

    def refresh(self, doubt: np.ndarray) -> None:
        """Redraw after an edit. `doubt` is each supervoxel's probability of lying at an error."""
        self._error_probability[:] = doubt
        self._segments.invalidate()
        self._uncertainty.invalidate()
        sources = self._segment_sources()
        self._change(lambda state: setattr(state.layers["segments"], "source", sources))

    def select(self, segments: Iterable[int], voxel: Shape | None = None) -> None:
        """Select these segments alone, and move the view to a (z, y, x) `voxel` if one is given."""

        def change(state: Any) -> None:
            state.layers["segments"].segments = chosen
            if voxel:
                state.position = self._position(voxel)

        chosen = set(map(int, segments))
        self._change(change)

    def show_split(self, sides: Sequence[np.ndarray], points: Mapping[Shape, int]) -> None:
        """Colour the supervoxels of each side, and the clicked `points` by their side, 0 or 1."""
        colours = {
            supervoxel: colour
            for side, colour in zip(sides, _SIDE_COLOURS, strict=False)
            for supervoxel in side.tolist()
        }
        marks = [
            neuroglancer.PointAnnotation(
                id=str(voxel), point=self._position(voxel), props=[_SIDE_COLOURS[side]]
            )
            for voxel, side in points.items()
        ]

        def change(state: Any) -> None:
            layer = state.layers["sides"]
            layer.visible, layer.segments, layer.segment_colors = (
                bool(colours),
                colours.keys(),
                colours,
            )
            state.layers["points"].annotations = marks

        self._change(change)


def _only(part: str, source: Source) -> Any:
    return neuroglancer.LayerDataSource(
        source, subsources={part: True}, enable_default_subsources=False
    )


def _cropped(mask: np.ndarray) -> tuple[np.ndarray, Box] | None:
    if not mask.any():
        return None
    spans = [np.flatnonzero(mask.any(axis=others)) for others in [(1, 2), (0, 2), (0, 1)]]
    box = Box(as_shape(span[0] for span in spans), as_shape(span[-1] + 1 for span in spans))
    return mask[box.slices], box
