"""Fields and attributes that were renamed still answer to their released names."""

from dataclasses import replace

import pytest

from neuropil.models.cconvlstm.tracking import Tracks
from neuropil.models.ffn.flood import Flood


def test_a_dataclass_takes_and_gives_its_old_fields():
    with pytest.warns(DeprecationWarning, match="Use (owners|votes_for)"):
        tracks = Tracks(regions=1, claimants=2, favour=3, votes=4)
    assert tracks == Tracks(1, 2, 3, 4)
    with pytest.warns(DeprecationWarning, match="Use owners"):
        assert replace(tracks, claimants=5).claimants == 5


def test_an_old_attribute_sets_the_new_one():
    flood = Flood.__new__(Flood)
    with pytest.warns(DeprecationWarning, match="Use context"):
        flood.scene = "other"
    assert flood.context == "other"
