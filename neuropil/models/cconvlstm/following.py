"""The paper's inference: masks are followed from section to section, and are the result.

Each object keeps its recurrent state for as long as it lasts. The decoder sees only a window, so an
object has one window for each cell of a grid that it covers, and these follow it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuropil.decoding.finite import check_finite
from neuropil.models.cconvlstm.cells import LSTMState
from neuropil.models.cconvlstm.moving_windows import move_states, shift
from neuropil.models.cconvlstm.tracking import Corner, Tracks, VoteCounter, Windows
from neuropil.progress import progress

Step = Callable[[Sequence[int], Sequence[Corner], Tensor, list[LSTMState]], Tensor]
"""Runs the network on one section, and gives probabilities (window, slot, y, x).

It takes the indices of that section and of all that follow, the windows' corners, the last masks,
and each level's state, which it updates. An empty list is filled, with this section as reference.
"""

Place = tuple[int, Corner]
"""An object's id, and the corner of one of its windows."""

_PATIENCE = 2  # sections for which an object without a pixel is still followed


@dataclass(frozen=True)
class _Followed:
    """The last masks (place, y, x) and the states (place, channel, y, x) of some places."""

    places: list[Place]
    masks: Tensor
    states: list[LSTMState]

    @classmethod
    def joined(cls, parts: Sequence["_Followed"]) -> "_Followed":
        levels = zip(*(part.states for part in parts), strict=True)
        places = [place for part in parts for place in part.places]
        return cls(places, torch.cat([p.masks for p in parts]), list(map(LSTMState.cat, levels)))

    def moved_to(self, places: list[Place], rows: dict[int, list[int]]) -> "_Followed":
        """Give each place what its object's nearest window holds. `rows` lists those windows."""

        def nearest(label: int, y: int, x: int) -> int:
            corners = ((row, self.places[row][1]) for row in rows[label])
            return min(corners, key=lambda each: abs(each[1][0] - y) + abs(each[1][1] - x))[0]

        sources = [nearest(label, *corner) for label, corner in places]
        moves = np.subtract([at for _, at in places], [self.places[row][1] for row in sources])
        index, width = torch.tensor(sources, device=self.masks.device), self.masks.shape[-1]
        states = [state.map(lambda each: each[index]) for state in self.states]
        masks = shift(self.masks[index, None], moves, width)[:, 0]
        return _Followed(places, masks, move_states(states, moves, width))


def follow(
    regions: np.ndarray,
    seeds: np.ndarray,
    step: Step,
    windows: Windows,
    device: torch.device,
    start: int = 0,
    new_objects: bool = True,
) -> Tracks:
    """Follow the seeds of one section down the stack, and up from it.

    Args:
        regions: (z, y, x) ids of the 2D watershed, unique across sections.
        seeds: the same ids, with 0 on membranes.
        step: runs the network.
        windows: how sections are tiled.
        device: where the network is.
        start: the reference section.
        new_objects: whether each later seed that no mask covers starts an object too.

    Returns:
        Tracks whose `owners` are the masks, named after the regions that they started from. They
        are 0 where there is no mask.
    """
    counter = VoteCounter(windows, windows.pad(seeds), int(regions.max()) + 1)
    counter.owners[start] = counter.seeds[start]
    inside = windows.pad(np.ones(seeds.shape[1:], bool))
    for order in (range(start, len(seeds)), range(start, -1, -1)):
        if len(order) > 1:
            _Sweep(counter, step, windows, device, inside).run(order, new_objects)
    return Tracks(regions, windows.unpad(counter.owners, regions.shape), *counter.matrices())


class _Sweep:
    """One pass through the sections, which writes its masks and votes to the `counter`."""

    def __init__(
        self,
        counter: VoteCounter,
        step: Step,
        windows: Windows,
        device: torch.device,
        inside: np.ndarray,
    ) -> None:
        self.counter, self.step, self.windows, self.device = counter, step, windows, device
        self.inside = inside  # of the image, where the padded section is not mirrored
        self.last_seen: dict[int, int] = {}

    def run(self, order: Sequence[int], new_objects: bool) -> None:
        counter, parts = self.counter, self._start(order, self.counter.seeds[order[0]])
        for index in progress(range(1, len(order)), "Sections"):
            z = order[index]
            parts = self._advance(_Followed.joined(parts), order[index - 1 :]) if parts else []
            counter.owners[z] *= self.inside
            if new_objects:
                seeds, owners = counter.seeds[z], counter.owners[z]
                covered = np.bincount(seeds.ravel(), owners.ravel() != 0)
                new = seeds * (2 * covered < np.bincount(seeds.ravel()))[seeds]
                np.copyto(owners, new, where=new != 0)
                parts += self._start(order[index:], new)

    def _start(self, sections: Sequence[int], seeds: np.ndarray) -> list[_Followed]:
        """Show the network these objects in their reference section."""
        parts = []
        for corners, ids in self.windows.groups(seeds):
            seen = np.stack([self.windows.cut(seeds, corner) for corner in corners])
            masks = torch.from_numpy(seen[:, None] == ids[..., None, None]).to(self.device).float()
            self.step(sections, corners, masks, states := list[LSTMState]())
            parts.append(_Followed(_places(corners, ids), _by_place(masks), states))
        return parts

    def _advance(self, last: _Followed, sections: Sequence[int]) -> list[_Followed]:
        """Carry all objects from the first of the sections to the second."""
        rows, (before, z), parts = defaultdict(list), sections[:2], []
        for row, (label, _) in enumerate(last.places):
            rows[label].append(row)
        wanted = self.windows.places(self.counter.owners[before])
        self.last_seen |= {label: before for ids in wanted.values() for label in ids}
        for label, corner in last.places:
            if 0 < abs(before - self.last_seen.setdefault(label, before)) <= _PATIENCE:
                wanted[corner].append(label)
        for corners, ids in self.windows.batches(wanted):
            part = last.moved_to(_places(corners, ids), rows)
            old = part.masks.unflatten(0, (-1, len(corners))).transpose(0, 1)
            new = self.step(sections[1:], corners, old, part.states)
            parts.append(_Followed(part.places, _by_place(new), part.states))
            pairs = check_finite(torch.stack([old, new], dim=2).cpu().numpy())
            for corner, group, masks in zip(corners, ids, pairs, strict=True):
                self.counter.vote([before, z], corner, group, masks, first=1)
                self.counter.paint([before, z], corner, group, masks)
        return parts


def _places(corners: Sequence[Corner], ids: np.ndarray) -> list[Place]:
    """List a batch (window, slot) in the order of the network's states: slot by slot."""
    return [place for slot in ids.T.tolist() for place in zip(slot, corners, strict=True)]


def _by_place(masks: Tensor) -> Tensor:
    return masks.transpose(0, 1).flatten(0, 1)
