"""The choices on which published scores differ."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any, Literal

RandVariant = Literal["skimage", "snemi3d", "isbi", "lee"]

_RAND = {
    "skimage": "pairs of distinct voxels; predicted 0 is one segment",
    "snemi3d": "a voxel also pairs with itself; predicted 0 is almost weightless singletons",
    "isbi": "a voxel also pairs with itself; predicted 0 is singletons",
    "lee": "a voxel also pairs with itself; predicted 0 is one segment",
}
_SKELETONS = {
    "edges": "an edge is omitted, else split, else merged, else correct; one node makes a merger",
    "edge_accuracy": "a share of all edges; forgives the omitted that end a branch or lie within "
    "one segment, which edge_accuracy_raw does not",
    "expected_run_length": "nanometres; merged segments and omitted edges add nothing",
    "segem": "a skeleton and a segment correspond if they share k nodes; segment 0 is left out",
}
_SYNAPSES = {
    "nri": "over pairs of terminals; one on predicted 0 is deleted, and one on true 0 inserted"
}


@dataclass(frozen=True)
class Conventions:
    """The choices by which a segmentation is scored. docs/metrics.md has the formulas."""

    ignore_truth_zero: bool = True
    rand: RandVariant = "skimage"
    predicted_zero: Literal["segment", "singletons", "ignored"] = "segment"
    """How VI treats 0 in the prediction. `ignored` leaves it out of the Rand scores too."""
    border_nm: float = 0.0
    """Leave out voxels this near a true border, in their section. CREMI uses 25."""

    def describe(self, scores: Collection[str]) -> dict[str, Any]:
        """Return the settings and definitions that bear on the named scores, to store with them."""
        for_voxels = self._for_voxels() if "voi" in scores else {}
        for_skeletons = _SKELETONS if "edge_accuracy" in scores else {}
        return for_voxels | for_skeletons | (_SYNAPSES if "nri" in scores else {})

    def _for_voxels(self) -> dict[str, Any]:
        return asdict(self) | {
            "rand_definition": _RAND[self.rand],
            "rand_precision": "falls with mergers",
            "rand_recall": "falls with splits",
            "voi_unit": "bits",
            "cremi_score": "sqrt(voi * adapted_rand_error)",
            "pixel_error": "border pixels are 0 or touch another id in their 3 x 3 window; "
            "truth 0 counts",
        }
