"""Arrays whose sections can only be decoded whole."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from neuropil.errors import UserError
from neuropil.volumes.limits import check_fits
from neuropil.volumes.volume import reading


@dataclass(frozen=True)
class Page:
    """What a header says of one picture."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    decode: Callable[[], np.ndarray]
    table: np.ndarray | None = None
    """The grey (value,) or the colour (value, 3) in which each value is shown."""

    def shown(self) -> "Page":
        """The page with its table of greys or colours applied."""
        if (table := self.table) is None:
            return self
        return Page(
            self.name, self.shape + table.shape[1:], table.dtype, lambda: table[self.decode()]
        )


class Pages:
    """An array of pages that decodes only those that a slice touches. One that is None is blank."""

    def __init__(self, pages: Sequence[Page | None], grid: tuple[int, ...] | None = None) -> None:
        present = [page for page in pages if page]
        kinds = [(page.shape, page.dtype) for page in present]
        usual = present[kinds.index(Counter(kinds).most_common(1)[0][0])]
        for page in present:
            if (page.shape, page.dtype) != (usual.shape, usual.dtype):
                raise UserError(
                    f"{page.name} is {page.shape} {page.dtype}, but {usual.name} is "
                    f"{usual.shape} {usual.dtype}. Save all sections alike."
                )
        check_fits(usual.name, usual.shape, usual.dtype)
        self._pages, self._numbers = (
            pages,
            np.arange(len(pages)).reshape(-1 if grid is None else grid),
        )
        self.shape, self.dtype = self._numbers.shape + usual.shape, usual.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        numbers, within = self._numbers[index[: self._numbers.ndim]], index[self._numbers.ndim :]
        # The copy lets go of the rest of each page.
        parts = [self._decoded(self._pages[int(n)])[within].copy() for n in numbers.flat]
        return np.stack(parts).reshape(numbers.shape + parts[0].shape)

    def _decoded(self, page: Page | None) -> np.ndarray:
        if page is None:
            return np.zeros(self.shape[self._numbers.ndim :], self.dtype)
        with reading(page.name):
            return page.decode().reshape(page.shape)
