import random

import pytest
from parsers import PARSERS, damaged


@pytest.mark.filterwarnings("ignore:invalid escape sequence", "ignore:Extension size")
@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_gives_a_result_or_a_clear_error(name, tmp_path):
    parser, rng = PARSERS[name], random.Random(0)
    assert all(parser.accepts(sample, tmp_path) for sample in parser.samples)
    inputs = [damaged(rng.choice(parser.samples), rng) for _ in range(100)]
    assert {parser.accepts(data, tmp_path) for data in inputs} == {True, False}


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("skeletons", b"2 0 4", b"2 0 1e308"),
        ("skeletons", b"8.0 nm", b"9" * 308 + b" nm"),
        ("skeletons", b"</thing>", b"<thing/></thing>"),
        ("checkpoint", b"\x20\x04", b"\x22\x00"),  # text in place of an offset
        ("checkpoint", b"\x12\x04\x12\x02\x08\x01", b"\x10\x04\x12\x02\x08\x01"),
        ("checkpoint", b"\x00\x00\x02", b"\x00\x00" + b"\xff" * 9 + b"\x01"),  # a length of 2^64
    ],
)
def test_what_fuzzing_found_is_refused(name, old, new, tmp_path):
    sample = next(each for each in PARSERS[name].samples if old in each)
    assert not PARSERS[name].accepts(sample.replace(old, new, 1), tmp_path)


def test_an_absurd_voxel_size_counts_as_not_stated(tmp_path, caplog):
    parser = PARSERS["bigdataviewer"]
    assert parser.accepts(parser.samples[0].replace(b">4 4 40", b">1e300 4 40"), tmp_path)
    assert "cannot be right" in caplog.text
