import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label

from neuropil.losses.malis import _falling_order, malis_loss, malis_weights

SHAPE = (2, 3, 3)


def edges():
    for axis, *voxel in np.ndindex(3, *SHAPE):
        if voxel[axis]:
            other = np.subtract(voxel, np.eye(3, dtype=int)[axis])
            yield (axis, *voxel), *(np.ravel_multi_index(v, SHAPE) for v in (voxel, other))


def maximin(affinities):
    """For each pair of voxels, the weakest edge of the best path, by Floyd and Warshall."""
    best = np.full((np.prod(SHAPE),) * 2, -np.inf)
    for edge, a, b in edges():
        best[a, b] = best[b, a] = affinities[edge]
    for via in range(len(best)):
        best = np.maximum(best, np.minimum(best[:, via, None], best[via]))
    return best


def brute_force(affinities, labels, constrained):
    objects = label(labels, connectivity=1).ravel()
    for_one, for_two = affinities.copy(), affinities.copy()
    for edge, a, b in edges() if constrained else ():
        if objects[a] == objects[b] != 0:
            for_two[edge] = 1
        else:
            for_one[edge] = 0
    one, two = maximin(for_one), maximin(for_two)
    errors = [
        (1 - one[a, b]) ** 2 if objects[a] == objects[b] else two[a, b] ** 2
        for a, b in itertools.combinations(np.flatnonzero(objects), 2)
    ]
    return np.mean(errors) if errors else 0


def loss_of(affinities, labels, constrained):
    labels = torch.from_numpy(labels)[None]
    return malis_loss(affinities[None], labels, torch.ones_like(labels, dtype=bool), constrained)


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_the_loss_matches_brute_force_over_all_pairs(seed, kinds, constrained):
    rng = np.random.default_rng(seed)
    affinities, labels = rng.random((3, *SHAPE), np.float32), rng.integers(kinds, size=SHAPE)
    loss = loss_of(torch.from_numpy(affinities), labels, constrained)
    assert float(loss) == pytest.approx(brute_force(affinities, labels, constrained), abs=1e-5)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_gradient_is_that_of_brute_force(constrained):
    rng = np.random.default_rng(1)
    values, labels = rng.random((3, *SHAPE)), rng.integers(1, 3, SHAPE)
    affinities, nudge = torch.tensor(values, requires_grad=True), 1e-6 * rng.random(values.shape)
    loss_of(affinities, labels, constrained).backward()
    after, before = (brute_force(values + n, labels, constrained) for n in (nudge, 0))
    assert (affinities.grad.numpy() * nudge).sum() == pytest.approx(after - before, rel=1e-3)


def test_unknown_voxels_are_in_no_pair():
    labels, mask = np.ones(SHAPE, np.int64), np.indices(SHAPE)[0] == 0
    affinities = np.random.default_rng(0).random((3, *SHAPE))
    assert malis_weights(affinities, labels, mask).sum(axis=(1, 2, 3, 4)).tolist() == [36, 0]


@given(st.lists(st.sampled_from([-1, -0.0, 0, 1e-30, 0.25, 0.5, 1, 2]), max_size=30))
def test_edges_are_sorted_as_a_stable_sort_does(values):
    values = np.array(values, np.float32)
    assert (_falling_order(values) == np.argsort(-values, kind="stable")).all()
