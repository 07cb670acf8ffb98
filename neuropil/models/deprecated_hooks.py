"""Released members of `Segmenter` that protocols.py has replaced.

Calling one gives its old default, with a warning. A subclass that overrides one thereby has the
protocol of that name, so its override still counts.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from neuropil.volumes import Box, Volume

F = TypeVar("F", bound=Callable[..., Any])


def _deprecated(default: F) -> F:
    @functools.wraps(default)
    def hook(*arguments: Any, **options: Any) -> Any:
        message = f"Segmenter.{default.__name__} is deprecated. See neuropil.models.protocols."
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        return default(*arguments, **options)

    return cast(F, hook)


class DeprecatedHooks:
    """The defaults that every model once had."""

    @property
    @_deprecated
    def containment(self) -> float:
        return 0.5

    @property
    @_deprecated
    def streams(self) -> bool:
        return False

    @_deprecated
    def stream_sections(self, read: Any, depth: int) -> Iterator[tuple[int, np.ndarray]]:
        raise NotImplementedError

    @_deprecated
    def stream(self, image: Volume, box: Box, write: Callable[[int, np.ndarray], None]) -> None:
        from neuropil.models.streaming import stream_volume

        stream_volume(cast(Any, self), image, box, write)

    @_deprecated
    def initialise(self) -> None:
        pass

    @_deprecated
    def start_from_earlier(self) -> None:
        pass

    @_deprecated
    def feature_maps(self, block: Any) -> dict[str, np.ndarray]:
        return {}

    @_deprecated
    def map_attributes(self, name: str) -> dict[str, Any]:
        return {}

    @_deprecated
    def restore_labels(self, result: Any, box: Box) -> np.ndarray:
        return cast(Any, self).preprocessing.restore(result.labels, box)


class OwnStreaming(Protocol):
    """A model that overrides `stream`, which then replaces `stream_volume`."""

    def stream(self, image: Volume, box: Box, write: Callable[[int, np.ndarray], None]) -> None:
        """Segment a box, and `write` each section's index and labels."""


def is_deprecated_hook(member: object) -> bool:
    """Tell whether a member of a class is one of these defaults, rather than an override."""
    return any(member is each for each in vars(DeprecatedHooks).values())
