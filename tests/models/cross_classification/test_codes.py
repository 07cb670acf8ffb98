import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from neuropil.models.cross_classification.codes import Codebook


def draw(count, alphabet=4, distance=1):
    return Codebook.draw(count, alphabet, distance, np.random.default_rng(count))


def certain(codebook, colours):
    """The logits (digit, colour, ...) of a classifier that is sure of these colours."""
    return np.moveaxis(np.eye(codebook.alphabet + 1, dtype=np.float32)[colours], -1, 1)


@given(count=st.integers(1, 100_000), alphabet=st.integers(2, 6))
@example(count=1, alphabet=4)
@example(count=256, alphabet=4)
@example(count=257, alphabet=4)
@example(count=100_000, alphabet=4)
def test_a_perfect_classifier_returns_every_label(count, alphabet):
    codebook, labels = draw(count, alphabet), np.arange(count + 1)
    colours = codebook.encode(labels)
    assert len(colours) == max(1, math.ceil(math.log(count, alphabet) - 1e-9))
    assert np.array_equal(codebook.decode_exact(colours), labels)
    some = labels[:: -(count // -20)]
    assert np.array_equal(
        codebook.decode_most_likely(certain(codebook, colours[:, some]), labels), some
    )


@given(count=st.integers(2, 70), alphabet=st.integers(2, 5), distance=st.integers(1, 4))
def test_words_keep_their_distance(count, alphabet, distance):
    words = draw(count, alphabet, distance).words[1:]
    assert min((a != b).sum() for a, b in itertools.combinations(words, 2)) >= distance


@pytest.mark.parametrize(("distance", "digits"), [(1, 3), (2, 4), (3, 5), (4, 6)])
def test_64_labels_take_the_fewest_digits_possible(distance, digits):
    assert draw(64, 4, distance).words.shape == (65, digits)


def test_distance_2_notices_a_wrong_digit_and_distance_3_mends_it():
    labels = np.arange(1, 65)
    for distance in (1, 2, 3):
        codebook = draw(64, 4, distance)
        colours = codebook.encode(labels)
        colours[1] = colours[1] % 4 + 1
        assert (
            codebook.decode_exact(colours).all()
            if distance == 1
            else not any(codebook.decode_exact(colours))
        )
    assert np.array_equal(codebook.decode_most_likely(certain(codebook, colours), labels), labels)


def test_sure_digits_outvote_a_doubtful_one():
    codebook, labels = draw(64, 4, 2), np.arange(1, 65)
    logits = 5 * certain(codebook, colours := codebook.encode(labels))
    logits[0] = 0.1 * certain(codebook, colours % 4 + 1)[0]
    assert not codebook.decode_exact(logits.argmax(axis=1)).any()
    assert np.array_equal(codebook.decode_most_likely(logits, labels), labels)
