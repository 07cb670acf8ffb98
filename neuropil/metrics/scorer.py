"""All scores of whole volumes, counted block by block."""

from torch import nn

from neuropil.annotations.skeletons import Skeletons
from neuropil.metrics.blocks import BLOCK, scored_blocks
from neuropil.metrics.conventions import Conventions
from neuropil.metrics.pixel_error import PixelError
from neuropil.metrics.segmentation import SegmentationScores
from neuropil.metrics.skeleton import SkeletonScores
from neuropil.volumes import Shape, Volume


class Scorer(nn.Module):
    """Pools all scores over whole volumes, which it reads in blocks of `block` voxels.

    Call `add` for each volume, and then `compute`. Memory depends only on the block's size and the
    number of overlaps.
    """

    def __init__(
        self,
        conventions: Conventions | None = None,
        block: Shape = BLOCK,
        pixel_error: bool = True,
        skeletons: bool = False,
        sync_on_compute: bool = True,
    ) -> None:
        super().__init__()
        self.conventions, self.block = conventions or Conventions(), block
        self.segments = SegmentationScores(self.conventions, sync_on_compute=sync_on_compute)
        self.pixels = PixelError(sync_on_compute=sync_on_compute) if pixel_error else None
        self.skeletons = SkeletonScores(sync_on_compute=sync_on_compute) if skeletons else None

    def add(
        self, prediction: Volume, truth: Volume, mask: Volume | None = None, volume: int = 0
    ) -> None:
        """Count one volume, where `mask` is not 0. Give each its own number, or their ids mix."""
        pixels = self.pixels is not None
        for part in scored_blocks(prediction, truth, mask, self.conventions, self.block, pixels):
            if self.pixels is not None and part.borders:
                self.pixels.update(*part.borders, part.unmasked)
            self.segments.update(part.predicted, part.true, part.counted, volume)

    def add_skeletons(self, prediction: Volume, skeletons: Skeletons | None) -> None:
        """Count one volume's skeletons, if there are any and this scorer was made for them."""
        if self.skeletons is not None and skeletons:
            self.skeletons.update(skeletons.look_up(prediction), skeletons)

    def compute(self) -> dict[str, float]:
        """Return every score by name, pooled over all that was added."""
        scores = {name: float(value) for name, value in self.segments.compute().items()}
        if self.pixels is not None:
            scores["pixel_error"] = float(self.pixels.compute())
        if self.skeletons is not None:
            scores |= {name: float(value) for name, value in self.skeletons.compute().items()}
        return scores
