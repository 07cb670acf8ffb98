"""What Neuroglancer shows. It knows nothing of keys."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import neuroglancer
import numpy as np

from neuropil.proofreading.dataset import Specimen
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.sources import Source, dimensions
from neuropil.volumes import Box, Shape, Volume
from neuropil.volumes.geometry import as_shape

_SIDE_COLOURS = ("#ff3030", "#3080ff")
_GLOW = """#uicontrol invlerp doubt
void main() { emitRGBA(vec4(1.0, 0.8, 0.0, doubt())); }"""


class Page:
    def __init__(self, specimen: Specimen, editor: Editor) -> None:
        self.specimen, self.editor = specimen, editor
        self.viewer = neuroglancer.Viewer(allow_credentials=False)
        self._doubt = np.zeros(len(editor.labels), np.float32)
        self._segments = self._painted(editor.labels, self._mask)
        self._uncertainty = self._painted(self._doubt)
        self._change(self._add_layers)

    def _painted(self, values: np.ndarray, mask: Any = None) -> Source:
        """Each supervoxel in its present value."""
        supervoxels = self.editor.fragments.supervoxels
        return Source(self.specimen, lambda b: values[supervoxels[b.slices]], values.dtype, mask)

    def _mask(self, segment: int) -> tuple[np.ndarray, Box] | None:
        members = np.flatnonzero(self.editor.labels == segment)
        return self.editor.fragments.mask(members) if segment and len(members) else None

    def _segment_sources(self) -> list[Any]:
        """The page never fetches a mesh twice from one source, so each edit needs a new one."""
        meshes = self._painted(self.editor.labels, self._mask)
        return [_only("default", self._segments), _only("meshes", meshes)]

    def _add_layers(self, state: Any) -> None:
        specimen, layers = self.specimen, state.layers
        state.dimensions = dimensions(specimen)
        state.position = self._position(as_shape(np.floor_divide(specimen.image.shape, 2)))
        state.layout, state.show_axis_lines, state.show_slices = "xy-3d", False, False
        state.projection_scale = 1.5 * max(specimen.image.shape[1:])
        state.cross_section_scale = min(1, max(specimen.image.shape[1:]) / 640)
        layers["image"] = self._grey_layer(specimen.image)
        layers["segments"] = neuroglancer.SegmentationLayer(
            source=self._segment_sources(), selected_alpha=0.35, not_selected_alpha=0.12
        )
        if specimen.uncertainty:
            layers["uncertainty"] = self._grey_layer(specimen.uncertainty, shader=_GLOW)
        else:
            layers["uncertainty"] = neuroglancer.ImageLayer(source=self._uncertainty, shader=_GLOW)
        if specimen.truth:
            truth = specimen.truth.read_ids()
            source = Source(
                specimen, lambda b: truth[b.slices], np.uint64, lambda n: _cropped(truth == n)
            )
            layers["truth"] = neuroglancer.SegmentationLayer(source=source)
            layers["truth"].visible = False
        numbers = self._painted(np.arange(len(self._doubt), dtype=np.uint32), lambda _: None)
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
            source=Source(self.specimen, volume.read, dtype),
            shader_controls={"doubt" if shader else "normalized": {"range": levels}},
            **({"shader": shader} if shader else {}),
        )

    def _position(self, voxel: Shape) -> list[float]:
        return (np.add(voxel, self.specimen.origin)[::-1] + 0.5).tolist()

    def voxel_at(self, position: Sequence[float] | None) -> Shape | None:
        """The voxel of the region at a position on the page."""
        if position is None:
            return None
        voxel = as_shape(np.floor(position)[::-1] - self.specimen.origin)
        return voxel if voxel in self.specimen.image.box else None

    def _change(self, change: Callable[[Any], None]) -> None:
        self.viewer.retry_txn(change, lock=True)

    def say(self, **messages: str) -> None:
        with self.viewer.config_state.txn() as config:
            for name, text in messages.items():
                config.status_messages[name] = text

    def refresh(self, doubt: np.ndarray) -> None:
        """After an edit. `doubt` is each supervoxel's chance of lying at an error."""
        self._doubt[:] = doubt
        self._segments.invalidate()
        self._uncertainty.invalidate()
        sources = self._segment_sources()
        self._change(lambda state: setattr(state.layers["segments"], "source", sources))

    def select(self, segments: Iterable[int], voxel: Shape | None = None) -> None:
        def change(state: Any) -> None:
            state.layers["segments"].segments = chosen
            if voxel:
                state.position = self._position(voxel)

        chosen = set(map(int, segments))
        self._change(change)

    def show_split(self, sides: Sequence[np.ndarray], points: Mapping[Shape, int]) -> None:
        """The supervoxels of each side in its colour, and the points with their sides."""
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
