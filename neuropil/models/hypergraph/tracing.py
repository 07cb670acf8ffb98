"""A stack as a hypergraph, and the paper's four ways to label it."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, sparse

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.diffusion import Diffusion, graph_links, hypergraph_links
from neuropil.decoding.watershed import seeded_watershed
from neuropil.errors import UserError
from neuropil.hardware import in_threads
from neuropil.models.hypergraph.appearance import Appearance, histograms
from neuropil.models.hypergraph.contours import refine_section
from neuropil.models.hypergraph.graph_cut import expand_labels
from neuropil.models.hypergraph.hyperedges import Hyperedges, nearest_neighbours, top_down
from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.superpixels import SectionPartition, slic_section
from neuropil.models.seeds import regions_of

Seeds = Mapping[int, np.ndarray]
"""For some sections, (y, x) of targets from 1, with 0 for background and -1 for unknown."""


class Tracer:
    """The hypergraph of a normalised (z, y, x) image, on which seeds can be traced repeatedly.

    All that does not depend on the seeds is cached. `cues` are optional affinities of the image.
    """

    def __init__(
        self, image: np.ndarray, cues: Affinities | None, settings: TracingSettings
    ) -> None:
        self.image, self.cues, self.settings = image, cues, settings
        self.borders = cues.boundaries() if cues else None
        if self.borders is not None and settings.superpixels != "slic":
            flood = partial(seeded_watershed, seed_threshold=settings.seed_threshold)
            sections = in_threads(flood, 1 - self.borders)
        elif settings.superpixels == "watershed":
            raise UserError("superpixels=watershed needs a boundary map. Add cues=.")
        else:
            sections = in_threads(partial(slic_section, spacing=settings.spacing), image)
        self.superpixels = nodes = SectionPartition.of(sections)
        self.appearance = Appearance(histograms(image, nodes), nodes.neighbours())
        self._diffusions: dict[tuple[int, int], Diffusion] = {}

    @cached_property
    def profiles(self) -> SectionPartition:
        """The 2D segments of the cues' boundary map, or the superpixels if there are no cues."""
        if self.cues is None or self.borders is None:
            return self.superpixels
        settings, padding = self.settings, self.cues.padding
        return SectionPartition.of(
            regions_of(self.borders, settings.seed_threshold, settings.seed_merge, padding)
        )

    @cached_property
    def hyperedges(self) -> Hyperedges:
        """The nearest-neighbour hyperedges, and the top-down ones if there are cues."""
        settings = self.settings
        local = nearest_neighbours(self.appearance, settings.neighbours)
        if self.cues is None:
            return local
        length = settings.chain if settings.variant == "hgraph3d" else 1
        chains = top_down(self.superpixels, self.profiles, self.cues.values[0], length)
        return local + Hyperedges(chains.incidence, settings.cue_weight * chains.weights)

    def trace(self, seeds: Seeds) -> tuple[np.ndarray, np.ndarray]:
        """Propagate the seeds, and return each voxel's target and the entropy of that choice.

        Both are (z, y, x). Target 0 is background, and the entropy is in bits.
        """
        count = max(int(section.max()) for section in seeds.values()) + 1
        known = sum(self.superpixels.shares(ids + 1, count + 1, z) for z, ids in seeds.items())
        known = sparse.csr_array(known)[:, 1:]
        if self.settings.variant in ("hgraph3d", "bigraph3d"):
            labels, entropy = self._diffusion(0, len(self.image) - 1).classify(known)
        else:
            labels, entropy = self._propagate(known, min(seeds), max(seeds))
        labels = labels[self.superpixels.ids]
        if self.settings.refine:
            refine = partial(refine_section, reach=self.settings.refine)
            labels = np.stack(list(map(refine, labels, self._edge_strength())))
        for z, ids in seeds.items():
            np.copyto(labels[z], ids, where=ids > 0)
        return labels, entropy.astype(np.float32)[self.superpixels.ids]

    def _diffusion(self, first: int, last: int) -> Diffusion:
        key = min(first, last), max(first, last)
        if key not in self._diffusions:
            if self.settings.variant == "bigraph3d":
                pairs, weights = self.appearance.neighbours, self.appearance.neighbour_weights
                links = graph_links(len(self.superpixels), pairs, weights)
            else:
                edges = self.hyperedges.within(self.superpixels.span(*key))
                links = hypergraph_links(edges.incidence, edges.weights)
            self._diffusions[key] = Diffusion(links, self.settings.zeta)
        return self._diffusions[key]

    def _propagate(
        self, known: sparse.csr_array, first: int, last: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the first seeds to the end, then from the last seeds back into the background."""
        nodes, depth = self.superpixels, len(self.image)
        labels, entropy = known.argmax(axis=1), np.zeros(len(nodes))
        settled = known.sum(axis=1) > 0.5
        down = [(z, z + 1) for z in range(first, depth - 1)]
        up = [(z, z - 1) for z in range(last, 0, -1)]
        for source, target in [(first, first), *down, *up]:
            span = nodes.span(source, target)
            free = np.zeros(len(nodes), bool)
            free[nodes.span(target, target)] = True
            free &= ~settled & (labels == 0) if target >= source else labels == 0
            given = (settled if source == target else ~free)[span]
            if free.any():
                found, bits = self._step(source, target, labels[span], given, known.shape[1])
                labels[free], entropy[free] = found[free[span]], bits[free[span]]
        return labels, entropy

    def _step(
        self, source: int, target: int, labels: np.ndarray, given: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Labels and entropy of the nodes in two sections, from those that are `given`."""
        if self.settings.variant == "graph_cut":
            edges = self.hyperedges.within(self.superpixels.span(source, target))
            return expand_labels(edges, labels, ~given), np.zeros(len(labels))
        entries = np.ones(given.sum()), (np.flatnonzero(given), labels[given])
        seeds = sparse.csr_array(entries, (len(labels), count))
        return self._diffusion(source, target).classify(seeds)

    def _edge_strength(self) -> np.ndarray:
        if self.borders is not None:
            return self.borders
        return ndimage.gaussian_gradient_magnitude(self.image, 1.5, axes=(1, 2))
