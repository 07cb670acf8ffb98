"""How fast VI falls as a simulated user answers likely errors, and how long a click takes.

python benchmarks/proofreading.py IMAGE SEGMENTATION TRUTH [option=value ...]

The options are those of `neuropil view`. The user takes each side for the true object that
covers most of it, and merges or splits as proposed if that is right. The random order draws from
the same questions.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from neuropil.cli.options import read_options
from neuropil.metrics.overlaps import count_overlaps
from neuropil.options import parse
from neuropil.proofreading.dataset import Dataset
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.fragments import Fragments
from neuropil.proofreading.likely_errors import ErrorFinder, LikelyError
from neuropil.proofreading.page import Page
from neuropil.proofreading.run import Viewing, open_dataset
from neuropil.proofreading.splitting import Splitter

DECISIONS = 100


class User:
    def __init__(self, fragments: Fragments, truth: np.ndarray) -> None:
        true, supervoxel, voxels = count_overlaps(fragments.supervoxels, truth, truth != 0).T
        index = supervoxel.astype(int), np.unique(true, return_inverse=True)[1]
        self.fragments, shape = fragments, (len(fragments.segments), index[1].max() + 1)
        self.overlaps = sparse.csr_array((voxels / voxels.sum(), index), shape)

    def vi(self, editor: Editor) -> float:
        owner, cells = np.unique(editor.labels, return_inverse=True)[1], self.overlaps.tocoo()
        table = sparse.csr_array((cells.data, (owner[cells.row], cells.col)))
        joint, *margins = (special.entr(p).sum() for p in (table.data, table.sum(0), table.sum(1)))
        return float(2 * joint - sum(margins)) / np.log(2)

    def decide(self, editor: Editor, finder: ErrorFinder, likely: LikelyError) -> None:
        segments = editor.labels[list(likely.pair)].tolist()
        merging = likely.remedy == "merge"
        sides = list(map(editor.members, segments)) if merging else finder.splitter(likely).sides()
        a, b = (self.overlaps[side].sum(axis=0) for side in sides)
        if not (a.any() and b.any()) or (a.argmax() == b.argmax()) != merging:
            editor.keep(likely.pair)
        elif merging:
            editor.merge(segments)
        else:
            editor.split(sides)

    def proofread(self, choose: Callable[[list[LikelyError]], LikelyError]) -> tuple[float, str]:
        """Answer the likely errors that `choose` picks, and return the fall in VI and a summary."""
        finder = ErrorFinder(editor := Editor(self.fragments))
        before = self.vi(editor)
        for _ in range(DECISIONS):
            self.decide(editor, finder, choose(finder.ranked()))
        actions, after = [edit.action for edit in editor.done], self.vi(editor)
        counts = f"{actions.count('merge')} merges and {actions.count('split')} splits"
        return before - after, f"VI {before:.3f} to {after:.3f}, by {counts}"


def clicks(dataset: Dataset, fragments: Fragments) -> str:
    """Time ten clicks in the segment with the most supervoxels, until the new state is ready."""
    page = Page(dataset, Editor(fragments))
    ids, counts = np.unique(fragments.segments, return_counts=True)
    members, times = page.editor.members(ids[counts.argmax()]), [time.perf_counter()]
    splitter = Splitter(fragments, members)
    for index, supervoxel in enumerate(np.random.default_rng(0).choice(members, 10)):
        splitter.mark(supervoxel, index % 2)
        page.show_split(splitter.sides(), {})
        times.append(time.perf_counter())
    first, *later = np.diff(times) * 1000
    return f"{len(members)} supervoxels: first click {first:.0f} ms, later at most {max(later):.0f}"


def main(image: str, segmentation: str, truth: str, *options: str) -> None:
    volumes = [f"image={image}", f"segmentation={segmentation}", f"truth={truth}"]
    dataset, _, cut = open_dataset(parse(Viewing, read_options("view", [*volumes, *options], [])))
    assert dataset.truth
    user, rng = User(cut(), dataset.truth.read_ids()), np.random.default_rng(0)
    print(clicks(dataset, user.fragments))
    ours, summary = user.proofread(lambda ranked: ranked[0])
    print(f"Our order: {summary}")
    falls = [user.proofread(lambda ranked: ranked[rng.integers(len(ranked))])[0] for _ in range(5)]
    print(
        f"Random orders: VI falls by {np.round(falls, 4)}; ours {ours / np.mean(falls):.0f} times"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
