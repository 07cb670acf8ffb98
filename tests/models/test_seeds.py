import pytest

from neuropil.models.cconvlstm.settings import TrackingSettings
from neuropil.models.seeds import tune_cut


@pytest.mark.parametrize(
    ("errors", "wanted"),
    [
        ({0.7: 1, 0.85: 1}, 0.7),
        ({0.7: 3, 0.85: 1, 0.95: 2}, 0.85),
        ({0.7: 3, 0.85: 2, 0.95: 1}, 0.95),
    ],
)
def test_sections_are_cut_more_finely_only_while_that_helps(errors, wanted):
    best = tune_cut(TrackingSettings(), lambda each: (errors[each.seed_merge], each))
    assert best.seed_merge == wanted
