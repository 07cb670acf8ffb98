"""The one writer of what a user names as an output. It destroys only what it was told to.

A command holds `reserving` from its start, so that it is refused before any long work. It writes
through `replacing`, which checks again at the end, since hours may have passed.
"""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

from neuropil.errors import UserError
from neuropil.volumes.atomic import (
    SCRATCH_PREFIX,
    check_new_file,
    check_writable,
    flush,
    hidden_name,
    locked,
    rename_over,
    scratch_beside,
    sweep,
    writing,
)
from neuropil.volumes.formats.zarr_groups import image_of
from neuropil.volumes.location import Location

Named = Location | str | os.PathLike[str] | None

Owns = Callable[[PurePosixPath], bool]
"""Tells by its relative path whether a file in an output folder is one that the command writes."""


@contextmanager
def reserving(
    outputs: Mapping[str, Named], inputs: Mapping[str, Named | Sequence[Named]] | None = None
) -> Iterator[None]:
    """Keep other commands from making the same outputs, and refuse any that would harm an input.

    Args:
        outputs: by the name of its option, a volume's `Location`, or the path of a file or folder.
        inputs: by the name of its option, what the command reads. In both, None is left out.
    """
    wanted = {option: named for option, named in outputs.items() if named}
    check_apart(wanted, inputs or {})
    with ExitStack() as stack:
        for named in wanted.values():
            output = _as_output(named)
            path = output.path.resolve()
            check_writable(lock := _lock_file(path, f":{output.key or ''}"))
            stack.callback(_remove_empty, [each for each in path.parents if not each.exists()])
            stack.enter_context(locked(lock, name=output))
            sweep(path)
        yield


def check_apart(
    outputs: Mapping[str, Named], inputs: Mapping[str, Named | Sequence[Named]]
) -> None:
    """Refuse an output that would replace an input, write into one, or meet another output."""
    sources = [(option, each) for option, given in inputs.items() for each in _as_inputs(given)]
    earlier: dict[str, Path] = {}
    for option, named in outputs.items():
        address = _address(output := _as_output(named))
        met = [name for name, other in earlier.items() if _meet(address, other)]
        for name, source in sources:
            adds_file = not isinstance(named, Location)  # as a report may lie among the sections
            if not source.url and _harms(output, source, adds_file):
                met.append(name)
        if met:
            raise UserError(f"{output} would write into the {met[0]}. Choose another name or key.")
        earlier[option] = address


def _harms(output: Location, source: Location, adds_file: bool) -> bool:
    address, other = _address(output), _address(source)
    if _is_within(other, address):
        return True
    if adds_file or not _is_within(address, other) or image_of(address):
        return False
    return not (output.key and _is_within(other, output.path.resolve()) and _is_new(output))


def _is_new(output: Location) -> bool:
    from neuropil.volumes.formats.hdf5 import has_key  # late, since h5py is slow to import

    if output.path.is_file():
        return not has_key(output.path, str(output.key))
    return not _address(output).exists()


def _as_inputs(given: Named | Sequence[Named]) -> list[Location]:
    if isinstance(given, Sequence) and not isinstance(given, str):
        return [location for each in given for location in _as_inputs(each)]
    return [given if isinstance(given, Location) else Location.parse(given)] if given else []


def _as_output(named: Named) -> Location:
    return named if isinstance(named, Location) else Location(Path(named or "").expanduser())


def _address(location: Location) -> Path:
    return Path(os.path.realpath(location.path / (location.key or "")))


def _meet(first: Path, second: Path) -> bool:
    return _is_within(first, second) or _is_within(second, first)


def _is_within(inner: Path, outer: Path) -> bool:
    """Tell whether a path is `outer` or below it, also on a disk that ignores case."""
    if len(inner.parts) < len(outer.parts):
        return False
    for count, (one, other) in enumerate(zip(inner.parts, outer.parts, strict=False), 1):
        if one != other:
            pair = Path(*inner.parts[:count]), Path(*outer.parts[:count])
            alike = one.casefold() == other.casefold() and all(map(Path.exists, pair))
            if not (alike and pair[0].samefile(pair[1])):
                return False
    return True


def _locks_within(path: Path) -> bool:
    """A store that a user may add to can lie in a folder that they cannot write."""
    return path.is_dir() and not os.access(path.parent, os.W_OK)


def _lock_file(path: Path, purpose: str = "") -> Path:
    folder = path if _locks_within(path) else path.parent
    return folder / f"{hidden_name(path.name + purpose)}.lock"


def _remove_empty(folders: Sequence[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def changing(path: Path) -> AbstractContextManager[None]:
    """Wait until no other writer changes the file or store at `path`, and keep them waiting."""
    return locked(_lock_file(path.resolve()), wait=True, name=path)


@contextmanager
def replacing(path: Path, overwrite: bool, owns: Owns | None = None) -> Iterator[Path]:
    """Yield a draft path. The file or folder made there goes to `land`, if all goes well.

    If `path` is a link, what it leads to is replaced, since the user chose that name.
    """
    with drafting(path) as draft:
        yield draft
        flush(draft)
        land(draft, path, overwrite=overwrite, owns=owns)


def replace_text(path: Path, text: str, overwrite: bool) -> None:
    """Write a UTF-8 file through `replacing`."""
    with replacing(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")


@contextmanager
def drafting(path: Path, beside: Path | None = None) -> Iterator[Path]:
    """Yield a draft path for an output. A finished draft that is `Refused` gets a name of its own.

    `beside` is the path next to which the draft lies, if that is not the output's.
    """
    anchor = (beside or path).resolve()
    with scratch_beside(anchor) as scratch:
        draft = scratch / path.name
        try:
            yield draft
        except Refused as error:
            if not draft.exists():
                raise
            stem, dot, suffix = anchor.name.partition(".")
            names = (anchor.with_name(f"{stem}-{n}{dot}{suffix}") for n in itertools.count(2))
            with changing(anchor):
                draft.rename(kept := next(name for name in names if not os.path.lexists(name)))
            raise UserError(f"{error} The result is kept as {kept}.") from error


class Refused(UserError):
    """A finished draft could not take the name of its output. The draft is still there."""


@contextmanager
def collecting_refusals() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Yield a context for each output, so that one which fails does not cost the others.

    Their errors are raised together at the end.
    """
    errors: list[UserError] = []

    @contextmanager
    def independently() -> Iterator[None]:
        try:
            yield
        except UserError as error:
            errors.append(error)

    yield independently
    if errors:
        raise UserError("\n".join(map(str, errors))) from errors[0]


@contextmanager
def landing(path: Path) -> Iterator[None]:
    """Hold `changing`, and raise `Refused` for whatever goes wrong meanwhile."""
    try:
        with changing(path), writing(path):
            yield
    except UserError as error:
        raise Refused(str(error)) from error


def land(draft: Path, path: Path, *, overwrite: bool, owns: Owns | None = None) -> None:
    """Move a finished file or folder to its output, or raise `Refused` and leave both as they are.

    Args:
        draft: what was written, and is on the disk already. `atomic.flush` waits for that.
        path: the output.
        overwrite: whether an output of that name may be replaced.
        owns: the files that may be deleted from a folder. All others move into the new folder.
    """
    with landing(path), ExitStack() as stack:
        if not draft.is_dir():
            check_new_file(path, overwrite)
        elif path.is_file():
            raise UserError(f"{path} is a file. Give a folder's name.")
        elif not overwrite and any(path.glob("[!.]*")):
            raise UserError(f"{path} exists. Choose another name, or add overwrite=true.")
        target, moved = path.resolve(), draft
        target.parent.mkdir(parents=True, exist_ok=True)
        if draft.stat().st_dev != target.parent.stat().st_dev:
            moved = stack.enter_context(scratch_beside(target)) / target.name
            (shutil.copytree if draft.is_dir() else shutil.copy)(draft, moved)
            flush(moved)
        if target.is_dir():
            _carry_over(target, moved, owns or (lambda _: False))
        rename_over(moved, target)


def _carry_over(old: Path, new: Path, owns: Owns) -> None:
    """Link the user's files into the new folder, so that they are in one of the two at any time.

    Empty folders stay too, since git needs its own, and so do the permissions of all folders.
    """
    visited = []
    for parent, folders, files in os.walk(old):
        folders[:] = [name for name in folders if not name.startswith(SCRATCH_PREFIX)]
        here = PurePosixPath(Path(parent).relative_to(old).as_posix())
        visited.append(here)
        if not (folders or files or owns(here)):
            (new / here).mkdir(parents=True, exist_ok=True)
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        for name in (here / name for name in [*files, *links]):
            if name.name.startswith(SCRATCH_PREFIX) or owns(name):
                continue
            source, copy = old / name, new / name
            if os.path.lexists(copy):
                if os.path.samestat(source.lstat(), copy.lstat()):  # from a try that was killed
                    continue
                raise UserError(f"{source} is not neuropil's, and would be replaced. Move it.")
            copy.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(source, copy, follow_symlinks=False)
            except (OSError, NotImplementedError):  # not every disk has hard links
                shutil.copy2(source, copy, follow_symlinks=False)
                flush(copy)
    for here in visited:
        with suppress(OSError):  # it is gone from the new folder, or the disk has no permissions
            shutil.copymode(old / here, new / here)
