"""Each entry of neuropil/renamed.py leads from the old name to the new, with a warning."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys

import pytest

from neuropil.renamed import MEMBERS, MODULES, NAMES

pytestmark = pytest.mark.slow

IMPORT_ALL = """
import importlib, pkgutil, warnings
import neuropil

with warnings.catch_warnings(record=True, action="always") as caught:
    for module in pkgutil.walk_packages(neuropil.__path__, "neuropil."):
        if module.name != "neuropil.__main__":
            importlib.import_module(module.name)
    importlib.import_module("neuropil.pipeline.training")
for each in caught:
    is_ours = "neuropil." in str(each.message) or each.filename.startswith(neuropil.__path__[0])
    if is_ours and each.category is DeprecationWarning:
        print(each.message)
"""


def find(name):
    path, _, inside = name.partition(":")
    module = importlib.import_module(f"neuropil.{path}")
    return getattr(module, inside) if inside else module


def warns_of(name):
    return pytest.warns(DeprecationWarning, match=rf"Use \S*{re.escape(name)}")


@pytest.mark.parametrize(("old", "new"), MODULES.items())
def test_an_old_module_is_the_new_one(old, new, monkeypatch):
    module = find(new)
    monkeypatch.delitem(sys.modules, f"neuropil.{old}", raising=False)  # it warns only once
    with warns_of(new):
        assert find(old) is module
    assert module.__name__ == module.__spec__.name == f"neuropil.{new}"


@pytest.mark.parametrize(("old", "new"), NAMES.items())
def test_an_old_name_is_the_new_object(old, new):
    with warns_of(new.replace(":", ".")):
        assert find(old) is find(new)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        find("pipeline.nothing")
    with pytest.raises(ImportError):
        find("report.nothing")
    with pytest.raises(AttributeError):
        find("models.segmenter:Nothing")


@pytest.mark.long
def test_the_package_itself_uses_no_old_name():
    """The script ends with one old import, which shows that such a warning is seen."""
    result = subprocess.run([sys.executable, "-c", IMPORT_ALL], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [line.split()[0] for line in result.stdout.splitlines()] == [
        "neuropil.pipeline.training"
    ]


class Member:
    """One entry of MEMBERS. Methods and properties are written and read alike through it."""

    def __init__(self, entry):
        owner, _, self.old = entry.rpartition(".")
        self.owner, self.new = find(owner), MEMBERS[entry]
        self.is_method = inspect.isfunction(inspect.getattr_static(self.owner, self.new))

    def define(self, function):
        return function if self.is_method else property(function)

    def read(self, instance, name):
        return getattr(instance, name)() if self.is_method else getattr(instance, name)

    def new_style(self):
        """A subclass such as the package's own, which has the member by its new name."""
        return type("NewStyle", (self.owner,), {self.new: self.define(lambda _: "new")})

    def old_style(self, *bases):
        """A user's class, which overrides the old name and calls `super()` by it."""

        def override(instance):
            return f"old, {self.read(super(kind, instance), self.old)}"

        kind = type("OldStyle", bases, {self.old: self.define(override)})
        return kind


def instance_of(kind):
    kind.__abstractmethods__ = frozenset()
    return object.__new__(kind)


def is_field(entry):
    """Whether instances hold it. Otherwise it is a method or a property of the class."""
    owner, new = find(entry.rpartition(".")[0]), MEMBERS[entry]
    return not hasattr(owner, new) or new in getattr(owner, "__dataclass_fields__", ())


FIELDS = [entry for entry in MEMBERS if is_field(entry)]


@pytest.mark.parametrize("entry", FIELDS)
def test_an_old_field_is_the_new_one(entry):
    path, _, old = entry.rpartition(".")
    owner, new, value = find(path), MEMBERS[entry], object()
    if dataclasses.is_dataclass(owner):
        others = dict.fromkeys(inspect.signature(owner).parameters.keys() - {new})
        with warns_of(new):
            instance = owner(**others, **{old: value})
    else:
        assert f"self.{new}" in inspect.getsource(owner)
        instance = object.__new__(owner)
        with warns_of(new):
            setattr(instance, old, value)
    with warns_of(new):
        assert getattr(instance, old) is getattr(instance, new) is value


@pytest.fixture(params=[entry for entry in MEMBERS if entry not in FIELDS])
def member(request):
    return Member(request.param)


def test_an_old_member_is_the_new_one(member):
    with warns_of(member.new):
        assert getattr(member.owner, member.old) == getattr(member.owner, member.new)
    with warns_of(member.new):
        assert member.read(instance_of(member.new_style()), member.old) == "new"


def test_an_override_of_an_old_member_counts(member):
    with warns_of(member.new):
        kind = type("OldStyle", (member.owner,), {member.old: member.define(lambda _: "old")})
    assert member.read(instance_of(kind), member.new) == "old"
    assert member.read(instance_of(type("Child", (kind,), {})), member.new) == "old"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_overrides_may_call_super_by_the_old_name(member):
    child = member.old_style(member.new_style())
    grandchild = member.old_style(child)
    for name in (member.old, member.new):
        assert member.read(instance_of(child), name) == "old, new"
        assert member.read(instance_of(grandchild), name) == "old, old, new"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_override_in_a_mixin_counts(member):
    kind = type("Mixed", (member.old_style(), member.new_style()), {})
    assert member.read(instance_of(kind), member.new) == "old, new"
