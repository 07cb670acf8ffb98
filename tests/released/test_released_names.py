"""A program or command line written against a release still works.

names.txt and options.txt in v1/ and v2/ list what each release offered. make_v1.py and make_v2.py
wrote them.
"""

import functools
import importlib
import inspect
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf

from neuropil.cli.main import COMMANDS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

HERE = Path(__file__).parent
VERSIONS = ["v1", "v2"]


def released_names(version):
    """Each module's names, and each name's arguments."""
    modules = {}
    for line in (HERE / version / "names.txt").read_text().splitlines():
        name, *arguments = line.split()
        if not line.startswith(" "):
            names = modules[name] = {}
        else:
            names[name] = arguments
    return modules


def released_options():
    """The keys that each command, or each choice in a config group, had in any release."""
    options = {}
    for version in VERSIONS:
        for line in (HERE / version / "options.txt").read_text().splitlines():
            choice, keys = line.split(":")
            options.setdefault(choice, set()).update(keys.split())
    return options


OPTIONS = released_options()


def broken_call(function, arguments):
    """Why a call that was right is now refused or means something else, if it does.

    A star before an argument marks it as keyword-only, and = after it as optional.
    """
    if not arguments:
        return None
    signature = inspect.signature(function)
    names = [each.strip("*=") for each in arguments]
    positional = [each.strip("=") for each in arguments if not each.startswith("*")]
    required = [each.strip("*") for each in arguments if not each.endswith("=")]
    if list(signature.parameters)[: len(positional)] != positional:
        return f"began with {positional}, and takes {list(signature.parameters)}"
    if gone := [name for name in names if name not in signature.parameters]:
        return f"no longer names {gone}"
    try:
        signature.bind(*positional, **dict.fromkeys(names[len(positional) :]))
        signature.bind(**dict.fromkeys(names))
        signature.bind(**dict.fromkeys(required))
    except TypeError as error:
        return f"refuses a released call: {error}"
    return None


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, c=2, d=3: 0, False),
        (lambda b, a=1, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, **others: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_the_check_tells_a_broken_signature_from_a_wider_one(function, is_broken):
    assert bool(broken_call(function, ["a", "b=", "*c="])) == is_broken


@pytest.mark.parametrize("version", VERSIONS)
def test_every_released_module_imports(version):
    gone = []
    for path in released_names(version):
        try:
            importlib.import_module(path)
        except ImportError as error:
            gone.append(f"{path}: {error}")
    assert gone == []


@pytest.mark.parametrize("version", VERSIONS)
def test_every_released_name_takes_its_released_arguments(version):
    faults = []
    for path, names in released_names(version).items():
        for name, arguments in names.items():
            try:
                found = functools.reduce(getattr, name.split("."), importlib.import_module(path))
                fault = broken_call(found, arguments)
            except (ImportError, AttributeError):
                fault = "is gone"
            faults += [f"{path}:{name} {fault}"] if fault else []
    assert not faults, "\n".join(faults)


def dotted_keys(config):
    """Those of groups too, since an option may have become a group."""
    for key, value in config.items():
        yield key
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in dotted_keys(value))


@pytest.mark.parametrize("line", OPTIONS)
def test_a_released_config_composes_with_all_its_keys(line):
    command, *choice = line.split()
    assert command in COMMANDS
    with hydra.initialize_config_module("neuropil.conf", version_base="1.3"):
        config = OmegaConf.to_container(hydra.compose(command.replace("-", "_"), choice))
    assert OPTIONS[line] - set(dotted_keys(config)) == set()
