import re

import numpy as np
from rig import run

from neuropil.evaluation.report.mistakes import worst_mistakes
from neuropil.volumes import VoxelSize


def test_mistakes_are_ranked_and_found_where_the_parts_meet():
    truth = np.repeat([1, 2, 3, 4, 5], [30, 20, 4, 3, 40]).reshape(1, 1, -1)
    prediction = np.repeat([7, 8, 9, 6], [50, 7, 25, 15]).reshape(1, 1, -1)
    found = worst_mistakes(prediction, truth, None, VoxelSize(1, 1, 1))
    assert [(each.kind, each.whole, each.parts, each.place[2]) for each in found] == [
        ("merger", 7, (1, 2), 30),
        ("merger", 8, (3, 4), 54),
        ("split", 5, (9, 6), 82),
    ]


def test_a_runs_report_needs_no_other_file(unet_run):
    page = (unet_run / "report.html").read_text()
    links = re.findall(r'(?:src|href)="([^"]{0,5})', page)
    assert len(links) > 7
    assert set(links) == {"data:"}
    for part in ("Adapted Rand error", "Curves", "xy at z = 5", "xz at y =", "falls into segments"):
        assert part in page


def test_a_files_name_stays_text(tissue, tmp_path):
    np.save(path := tmp_path / "<script>.npy", tissue[1])
    run("evaluate", prediction=path, truth=path, report=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
