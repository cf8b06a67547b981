"""Hold the one rule on what an output may replace. Every command and every function that writes goes through it.

1. No output replaces an input of this run or of a run that it descends from, or a file that such an input names.
2. A result replaces nothing but a result.
3. A default name replaces nothing but the earlier output of the same command on the same input.
4. The result of a shard does not replace that of another shard of as many.

`force` overrides them all.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from ..core.shard import Shard
from ..errors import InputError
from ..io.atomic import require_writable
from ..io.receipts import Invocation, Receipt, leave_receipt, receipt_of
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.records import Inputs
from .lineage import ancestry, files_behind, is_same_run
from .mentions import mentioned_files

FileIdentity = tuple[int, int] | str


@dataclass(frozen=True)
class Destination:
    """Say where a run writes, and what it reads."""

    path: Path
    invocation: Invocation
    force: bool = False
    chosen: bool = True  # Whether the user gave the name
    is_default: bool = False  # Whether it is the name that the command would choose
    inputs: tuple[Path, ...] = ()  # Beside the invocation's arguments
    earlier_inputs: tuple[Path, ...] = ()  # Of a result that is in memory
    shard: Shard | None = None  # If the run is one

    @classmethod
    def of(cls, given: Path | None, default: Path, invocation: Invocation, force: bool) -> "Destination":
        path = given or default
        is_default = os.path.abspath(path) == os.path.abspath(default)
        return cls(path, invocation, force, chosen=given is not None, is_default=is_default)

    def reading(self, inputs: Iterable[Path | str | None]) -> "Destination":
        """Add inputs of this run. What is None, or no file, does no harm."""
        return replace(self, inputs=(*self.inputs, *(Path(x) for x in inputs if x)))

    def after(self, result: ResultFile) -> "Destination":
        """Add the inputs of a result that this run reads or saves, which may be in memory."""
        return replace(self, earlier_inputs=(*self.earlier_inputs, *files_behind(result)))

    @contextmanager
    def writing(self, files: Sequence[Path] | None = None) -> Iterator[None]:
        """Refuse now any of the `files` that may not be written in the block. The default is the `path` alone."""
        files = files or [self.path]
        for file in files:
            require_writable(file)
        lineage = self._lineage()
        claims = _among(files, lineage) | _mentions(files, lineage)
        for file in filter(self._is_at_stake, files):
            self._require_no_input(file, claims)
            if not (self.chosen or self._wrote(file, claimed=file in claims)):
                raise self._taken(file)
        with self._signing(files, claims, lineage):
            yield

    @contextmanager
    def writing_result(self, inputs: Inputs | None = None) -> Iterator[None]:
        """Refuse now a result that may not be written in the block. A default name needs the run's `inputs`."""
        require_writable(self.path)
        lineage = self._lineage()
        claims = _among([self.path], lineage)
        if self._is_at_stake(self.path):
            self._require_no_input(self.path, claims)
            if not is_result(self.path):
                raise _refusal(self.path, "exists, and is not a result")
            if not (self.chosen or (inputs and self._holds_same_run(inputs))):
                raise self._taken(self.path)
            if sibling := self._sibling():
                raise _refusal(self.path, f"holds the part {sibling}, and each shard needs an output of its own")
        with self._signing([self.path], claims, lineage):
            yield

    @property
    def _own_inputs(self) -> list[Path]:
        return [*self.invocation.arguments, *self.inputs]

    def _lineage(self) -> list[Path]:
        return ancestry([*self._own_inputs, *self.earlier_inputs])

    def _is_at_stake(self, file: Path) -> bool:
        """Tell whether there is anything to lose. An empty file, such as `mktemp` makes, holds nothing."""
        return not self.force and file.exists() and file.stat().st_size > 0

    def _require_no_input(self, file: Path, claims: dict[Path, str]) -> None:
        if _identity(file) in map(_identity, self._own_inputs):
            raise _refusal(file, "is also an input")
        # The input of that name may have been absent, so that this very command has since made the file.
        if file in claims and not self._wrote(file, claimed=True):
            raise _refusal(file, claims[file])

    def _holds_same_run(self, inputs: Inputs) -> bool:
        with suppress(InputError), open_result(self.path) as earlier:
            return is_same_run(earlier, self.invocation.command, inputs)
        return False

    def _sibling(self) -> Shard | None:
        """Return the shard whose part is at the path, if this run is another of as many shards."""
        if not self.shard:
            return None
        with suppress(InputError), open_result(self.path) as earlier:
            if earlier.shard and earlier.shard.total == self.shard.total and earlier.shard != self.shard:
                return earlier.shard
        return None

    def _taken(self, file: Path) -> InputError:
        command = self.invocation.command
        return _refusal(file, f"exists, and is not known to be what `{command}` last wrote for this same input")

    def _wrote(self, file: Path, claimed: bool) -> bool:
        """Tell whether a file is just as this invocation left it, and has not become an input since."""
        receipt = receipt_of(file)
        return bool(
            receipt and receipt.invocation == self.invocation.digest(file.parent) and receipt.claimed == claimed
        )

    @contextmanager
    def _signing(self, files: Sequence[Path], claims: dict[Path, str], lineage: Sequence[Path]) -> Iterator[None]:
        """Leave a receipt for each file that the block replaces, even if it then fails, if the next run needs one."""
        before = list(map(_identity, files))
        try:
            yield
        finally:
            patterns = [path.resolve() for path in lineage if not os.path.isfile(path)]
            for file, identity in zip(files, before, strict=True):
                receipt = Receipt(self.invocation.digest(file.parent), file in claims, _fits_any(file, patterns))
                needed = self.is_default or receipt.claimed or receipt.among_inputs
                if needed and _identity(file) != identity:
                    leave_receipt(file, receipt)


def _fits_any(file: Path, patterns: Sequence[Path]) -> bool:
    """Tell whether a file lies in one of some folders, or fits one of some globs."""
    listed = _as_listed(file)
    globs = [str(path) for path in patterns if set(str(path)) & set("*?[")]
    return listed.parent in patterns or any(_fits_glob(listed, glob) for glob in globs)


def _fits_glob(file: Path, glob: str) -> bool:
    """Match a whole path. Only `**` reaches into the folders below."""
    if "**" in glob:
        return fnmatchcase(str(file), glob.replace(f"**{os.sep}", "*"))
    return file.match(glob)


def _among(files: Sequence[Path], lineage: Sequence[Path]) -> dict[Path, str]:
    """Say, of those `files` that are in the `lineage`, why they must stay."""
    known = set(map(_identity, lineage))
    return {file: "is an input of a run that this one comes from" for file in files if _identity(file) in known}


def _mentions(files: Sequence[Path], lineage: Sequence[Path]) -> dict[Path, str]:
    """Say, of those `files` that some input names, which does. Letter case may have changed since it was written."""
    spellings = {str(path).casefold(): file for file in files for path in (file.resolve(), _as_listed(file))}
    endings = {file.suffix for file in files}
    claims = {}
    for source in lineage:
        for path in (path for ending in endings for path in mentioned_files(source, ending)):
            if file := spellings.get(str(path).casefold()):
                claims[file] = f"is a file that {source} names"
    return claims


def _as_listed(file: Path) -> Path:
    """Return a file's whole path in its own folder, even if it is a link."""
    return file.parent.resolve() / file.name


def _identity(path: Path) -> FileIdentity:
    """Return what is the same for all the names of one file. One that does not exist has only its path."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _refusal(file: Path, reason: str) -> InputError:
    return InputError(f"the output {file} {reason}. Choose another with -o, or replace it with --force")
