"""Fuzz the parsers in tests/parsers.py. Each input must give a sound result or a UserError.

pip install atheris
python benchmarks/fuzz.py FOLDER [PARSER ...] [--seconds 40]

FOLDER keeps each parser's corpus for the next run, and one input for each kind of failure.
"""

import argparse
import functools
import logging
import multiprocessing
import os
import random
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

import atheris

MEMORY = 2 * 2**30  # bytes for a process
PATIENCE = 2  # seconds of processor time for one input
LONGEST = 4096  # bytes in an input

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
with atheris.instrument_imports(include=["neuropil"]):
    from parsers import PARSERS, WORDS, damaged


class TooSlow(BaseException):
    """It is no Exception, so that no parser can report it as a damaged file."""


def give_up(*_: object) -> None:
    raise TooSlow


def mutate(samples: list[bytes], data: bytes, longest: int, seed: int) -> bytes:
    """libFuzzer's changes of single bytes seldom leave a text valid, so half are of whole words."""
    if seed % 2:
        return atheris.Mutate(data, longest)
    rng = random.Random(seed)
    return damaged(rng.choice([data, rng.choice(samples)]), rng)[:longest]


def fuzz(name: str, folder: Path, seconds: float) -> None:
    """Run until the processor time is spent, and end the process with 1 if anything failed."""
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(PARSERS[name].samples):
        (corpus / f"sample-{number}").write_bytes(sample)
    words = ("".join(f"\\x{byte:02x}" for byte in word) for word in WORDS)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in words))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, give_up)
    logging.disable()
    end, counts, failures = time.process_time() + seconds, [0, 0], set[str]()

    def try_one(data: bytes) -> None:
        try:
            signal.setitimer(signal.ITIMER_PROF, PATIENCE)
            counts[PARSERS[name].accepts(data, folder / "scratch")] += 1
        except (Exception, TooSlow) as error:
            signal.setitimer(signal.ITIMER_PROF, 0)
            frames = traceback.extract_tb(error.__traceback__)
            last = ([each for each in frames if "neuropil" in each.filename] or frames)[-1]
            kind = f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            if kind not in failures:
                failures.add(kind)
                (folder / kind).write_bytes(data)
                print(f"{folder / kind}: {str(error)[:100]}", flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
        if time.process_time() > end:  # libFuzzer's own limit is by the clock
            print(f"{name}: {counts[1]} read, {counts[0]} refused, {len(failures)} kinds failed")
            sys.stdout.flush()
            os._exit(bool(failures))

    os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    options = ["-seed=1", "-len_control=0", f"-max_len={LONGEST}", f"-rss_limit_mb={MEMORY >> 20}"]
    options.append("-timeout=120")  # by the clock, for a hang in C that no signal ends
    paths = [f"-dict={folder / 'words'}", f"-artifact_prefix={folder}/", str(corpus)]
    mutator = functools.partial(mutate, PARSERS[name].samples)
    atheris.Setup([sys.argv[0], *options, *paths], try_one, custom_mutator=mutator)
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="PARSER", help=", ".join(PARSERS))
    parser.add_argument("--seconds", type=float, default=40, help="of processor time for each")
    options, failed = parser.parse_args(), []
    for name in options.names or PARSERS:  # libFuzzer runs once in a process
        job = name, options.folder / name, options.seconds
        process = multiprocessing.get_context("fork").Process(target=fuzz, args=job)
        process.start()
        process.join()
        failed += [name] * bool(process.exitcode)
    sys.exit(f"Failed: {', '.join(failed)}. See {options.folder}." if failed else 0)


if __name__ == "__main__":
    main()
