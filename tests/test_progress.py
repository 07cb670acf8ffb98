import logging
import sys

from neuropil import progress as module
from neuropil.cli.console import reporting
from neuropil.progress import progress


def test_a_log_gets_a_plain_line_now_and_then_and_no_bar(monkeypatch, caplog, capsys):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with caplog.at_level(logging.INFO, module.log.name):
        for _ in progress(range(10), "Tiles"):
            now[0] += 10
    assert caplog.messages == [
        "Tiles: 3 of 10 after 00:30, 01:10 left",
        "Tiles: 6 of 10 after 01:00, 00:40 left",
        "Tiles: 9 of 10 after 01:30, 00:10 left",
    ]
    assert "\r" not in capsys.readouterr().err


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert list(progress(range(3), "Tiles")) == [0, 1, 2]
    assert "\rTiles:   0%|" in capsys.readouterr().err


def test_a_command_prints_each_line_once(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with reporting():
        for _ in progress(range(4), "Tiles"):
            now[0] += 10
    assert capsys.readouterr().err == "Tiles: 3 of 4 after 00:30, 00:10 left\n"
