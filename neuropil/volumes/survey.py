"""Noticing what is amiss with an image, from a sample of it."""

import logging

import numpy as np
import scipy  # which imports scipy.ndimage only when it is used

from neuropil.progress import progress
from neuropil.volumes.geometry import Box
from neuropil.volumes.volume import ArrayLike, Volume

log = logging.getLogger(__name__)

_WINDOW = 384  # pixels a side, in the middle of a section
_SMALLEST = 32 * 32  # pixels. Less tells nothing


def windows(volume: Volume | ArrayLike, count: int) -> list[Box]:
    """The middles of up to `count` sections, evenly spread."""
    depth, *plane = volume.shape
    size = np.minimum(plane, _WINDOW)
    depths = np.unique((np.arange(count) + 0.5) * depth // count)
    return [Box.of((1, *size), (z, *(plane - size) // 2)) for z in depths]


def flatness(sections: np.ndarray) -> float:
    """The share of non-zero pixels that equal the next: near 1 in labels, near 0 in an image."""
    counted = (sections[..., 1:] != 0) & (np.ptp(sections, axis=(1, 2), keepdims=True) > 0)
    if np.count_nonzero(counted) < _SMALLEST:
        return np.nan
    alike = sections[..., 1:] == sections[..., :-1]
    inner = counted & (sections[..., 1:] != sections[:, :1, :1])  # the corner may be padding
    shares = [alike[each].mean() for each in (counted, inner) if each.sum() >= _SMALLEST]
    return float(min(shares))


def warn_of_flaws(image: Volume) -> None:
    """Log a warning for each of the `image_flaws`."""
    for flaw in image_flaws(image, sections=64):
        log.warning("%s", flaw)


def image_flaws(image: Volume, sections: int) -> list[str]:
    """Give a sentence on each flaw in up to so many `sections` of an image, with its remedy."""
    boxes, first = windows(image, sections), image.origin[0]
    blank, undefined, sound = [], [], []
    for number, box in enumerate(progress(boxes, "Looking for flaws", show=len(boxes) > 64)):
        grey = image.read(box)[0].astype(np.float32)
        if not np.isfinite(grey).all():
            undefined.append(box.start[0] + first)
        elif not np.ptp(grey) and grey.size > 1:
            blank.append(box.start[0] + first)
        elif grey.size >= _SMALLEST and number % -(-len(boxes) // 8) == 0:
            sound.append(grey)
    flaws = []
    if blank:
        flaws += [f"is blank in the middle of {_sections(blank)}. Objects may break there."]
    if undefined:
        flaws += [f"has NaN or infinite values in {_sections(undefined)}. They count as grey."]
    if sound:
        flaws += _flaws_of_texture(np.stack(sound))
    return [f"{image.name} {flaw}" for flaw in flaws]


def _flaws_of_texture(sections: np.ndarray) -> list[str]:
    if flatness(sections) > 0.85:
        return ["looks like labels, not like an image. Check its name."]
    along_y, along_x = (np.abs(np.diff(sections, axis=axis)).mean() for axis in (1, 2))
    if max(along_x, along_y) > 2 * min(along_x, along_y):
        axis, axes = ("x", "xyz") if along_x > along_y else ("y", "yzx")
        return [f"is coarse along {axis}, as if that were z. If so, add @axes={axes} to its name."]
    # Thin dark lines curve the grey values up sharply, and down only gently beside them.
    curvature = scipy.ndimage.gaussian_laplace(sections, 0.8, axes=(1, 2))
    gradient = scipy.ndimage.morphological_gradient(sections, (1, 5, 5))
    plain = gradient == 0  # as around aligned tissue
    curvature = curvature[~scipy.ndimage.maximum_filter(plain, (1, 15, 15))]
    if curvature.size < _SMALLEST:
        return []
    curvature -= curvature.mean()
    if (curvature**3).mean() < -0.04 * curvature.std() ** 3:
        return [
            "seems to have bright membranes. If so, add @invert=true to its name, "
            "or remove that if you gave it."
        ]
    return []


def _sections(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"section{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}{more}"
