"""Hold the one rule on what an output may replace. Every command and every function that writes goes through it.

1. No output replaces an input of this run or of a run that it descends from, or a file that such an input names.
2. A result replaces nothing but a result.
3. A default name replaces nothing but the earlier output of the same command on the same input.
4. The result of a shard does not replace that of another shard of as many.

`force` overrides them all.

An *output* is any file that a run writes, and a *result* is an HDF5 output. A run's *lineage* is its inputs, with those
of all the runs that it descends from. A *claim* on a file is a reason why rule 1 protects it. A *receipt*
(io/receipts.py) remembers which command wrote a file that cannot say so itself.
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
from ..io.receipts import Invocation, Receipt, leave_receipt, read_receipt
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.records import Inputs
from .lineage import all_input_locations, is_same_run, trace_lineage
from .mentions import mentioned_files

# The device and the inode of a file that exists, or the real path of one that does not.
FileIdentity = tuple[int, int] | str
# For each output that rule 1 protects, the reason, in words that follow its name in the refusal.
Claims = dict[Path, str]

_GLOB_CHARACTERS = "*?["


@dataclass(frozen=True)
class Destination:
    """Where a run is to write, with all that decides whether it may replace what is there."""

    path: Path  # The output, or the main one if there are several
    invocation: Invocation  # The command, and the files that it was given as arguments
    force: bool = False  # Whether to replace whatever is there
    is_named_by_user: bool = True  # Whether the user gave the name
    is_default: bool = False  # Whether it is the name that the command would choose, even if the user gave it
    inputs: tuple[Path, ...] = ()  # What this run reads, beside the invocation's arguments
    earlier_inputs: tuple[Path, ...] = ()  # The inputs of a result that this run reads or saves, and may hold in memory
    shard: Shard | None = None  # This run's share of the work, if other runs do the rest

    @classmethod
    def of(cls, user_path: Path | None, default_path: Path, invocation: Invocation, force: bool) -> "Destination":
        """Return the destination at the path that the user gave, or at the command's default path if that is None."""
        path = default_path if user_path is None else user_path
        is_default = os.path.abspath(path) == os.path.abspath(default_path)
        return cls(path, invocation, force, is_named_by_user=user_path is not None, is_default=is_default)

    def with_inputs(self, inputs: Iterable[Path | str | None]) -> "Destination":
        """Return a copy that also protects these inputs of the run. An entry that is None, or no file, does no harm."""
        paths = [Path(path) for path in inputs if path]
        return replace(self, inputs=(*self.inputs, *paths))

    def with_inputs_of(self, result: ResultFile) -> "Destination":
        """Return a copy that also protects the inputs of a `result` that the run reads or saves, even from memory."""
        return replace(self, earlier_inputs=(*self.earlier_inputs, *all_input_locations(result)))

    @contextmanager
    def writing(self, files: Sequence[Path] | None = None) -> Iterator[None]:
        """Guard a `with` block that writes outputs other than results: these `files`, or by default the `path` alone.

        On entry, raise `InputError` if any of them may not be replaced. On exit, leave receipts for those that need
        one. The block itself does the writing.
        """
        if not files:
            files = [self.path]
        for file in files:
            require_writable(file)

        lineage = self._lineage()
        claims = _claims_as_inputs(files, lineage) | _claims_by_mention(files, lineage)
        for file in files:
            if not self._needs_protection(file):
                continue
            self._refuse_input(file, claims)
            if not self.is_named_by_user and not self._is_own_earlier_output(file, is_claimed=file in claims):
                raise self._default_name_refusal(file)

        with self._leaving_receipts(files, claims, lineage):
            yield

    @contextmanager
    def writing_result(self, inputs: Inputs | None = None) -> Iterator[None]:
        """Guard a `with` block that writes a result to the `path`.

        On entry, raise `InputError` if what is there may not be replaced. On exit, leave a receipt if one is needed.
        Under a default name, an earlier result is replaced only if the run's `inputs` show it to be of the same run.
        """
        require_writable(self.path)
        lineage = self._lineage()
        claims = _claims_as_inputs([self.path], lineage)

        if self._needs_protection(self.path):
            self._refuse_input(self.path, claims)
            if not is_result(self.path):
                raise _refusal(self.path, "exists, and is not a result")
            if not self.is_named_by_user and not self._holds_same_run(inputs):
                raise self._default_name_refusal(self.path)
            sibling = self._sibling_shard()
            if sibling:
                raise _refusal(self.path, f"holds the part {sibling}, and each shard needs an output of its own")

        with self._leaving_receipts([self.path], claims, lineage):
            yield

    @property
    def _direct_inputs(self) -> list[Path]:
        """List what this very run reads."""
        return [*self.invocation.arguments, *self.inputs]

    def _lineage(self) -> list[Path]:
        """List the inputs of this run, and of all the runs that it descends from."""
        return trace_lineage([*self._direct_inputs, *self.earlier_inputs])

    def _needs_protection(self, file: Path) -> bool:
        """Tell whether the run is not forced, and the file holds anything. One that `mktemp` has made does not."""
        return not self.force and file.exists() and file.stat().st_size > 0

    def _refuse_input(self, file: Path, claims: Claims) -> None:
        """Refuse to replace a file that this run reads, or on which there is a claim."""
        identity = _identity(file)
        if any(_identity(path) == identity for path in self._direct_inputs):
            raise _refusal(file, "is also an input")

        # The input of that name may have been absent, so that this very command has since made the file.
        if file in claims and not self._is_own_earlier_output(file, is_claimed=True):
            raise _refusal(file, claims[file])

    def _is_own_earlier_output(self, file: Path, *, is_claimed: bool) -> bool:
        """Tell whether a file is just as the same invocation left it, and has not become an input since.

        `is_claimed` says whether there is a claim on the file now. Its receipt must say the same of that earlier time.
        """
        receipt = read_receipt(file)
        if receipt is None:
            return False
        return receipt.invocation_digest == self.invocation.digest(file.parent) and receipt.is_claimed == is_claimed

    def _holds_same_run(self, inputs: Inputs | None) -> bool:
        """Tell whether the result at the path is known to be of the same command, on the same `inputs`."""
        if inputs is None:
            return False
        with suppress(InputError), open_result(self.path) as earlier:
            return is_same_run(earlier, self.invocation.command, inputs)
        return False

    def _sibling_shard(self) -> Shard | None:
        """Return the shard whose part is at the path, if this run is another of as many shards."""
        if not self.shard:
            return None
        with suppress(InputError), open_result(self.path) as earlier:
            if earlier.shard and earlier.shard.total == self.shard.total and earlier.shard != self.shard:
                return earlier.shard
        return None

    def _default_name_refusal(self, file: Path) -> InputError:
        """Return the error for a default name at which some other file already lies."""
        command = self.invocation.command
        return _refusal(file, f"exists, and is not known to be what `{command}` last wrote for this same input")

    @contextmanager
    def _leaving_receipts(self, files: Sequence[Path], claims: Claims, lineage: Sequence[Path]) -> Iterator[None]:
        """Leave a receipt for each file that the block replaces, even if it then fails, if the next run needs one.

        It needs one to replace a file with a default name or with a claim on it, and to pass over a file that lies
        among its specimens.
        """
        identities_before = [_identity(file) for file in files]
        try:
            yield
        finally:
            folders_and_globs = [path.resolve() for path in lineage if not os.path.isfile(path)]
            for file, identity_before in zip(files, identities_before, strict=True):
                invocation_digest = self.invocation.digest(file.parent)
                is_claimed = file in claims
                is_among_inputs = _is_in_folder_or_glob(file, folders_and_globs)

                # Writing is atomic, so a file that was replaced has another identity.
                needs_receipt = self.is_default or is_claimed or is_among_inputs
                if needs_receipt and _identity(file) != identity_before:
                    leave_receipt(file, Receipt(invocation_digest, is_claimed, is_among_inputs))


def _is_in_folder_or_glob(file: Path, folders_and_globs: Sequence[Path]) -> bool:
    """Tell whether a file lies directly in one of some folders, or fits one of some globs."""
    listed_path = _path_in_folder(file)
    if listed_path.parent in folders_and_globs:
        return True

    globs = [str(path) for path in folders_and_globs if _is_glob(path)]
    return any(_fits_glob(listed_path, glob) for glob in globs)


def _is_glob(path: Path) -> bool:
    """Tell whether a path has a wildcard character in it."""
    return any(character in str(path) for character in _GLOB_CHARACTERS)


def _fits_glob(file: Path, glob: str) -> bool:
    """Tell whether a whole path fits a glob. Only `**` reaches into the folders below."""
    if "**" in glob:
        return fnmatchcase(str(file), glob.replace(f"**{os.sep}", "*"))
    return file.match(glob)


def _claims_as_inputs(files: Sequence[Path], lineage: Sequence[Path]) -> Claims:
    """Return the claims on those `files` that are themselves in the `lineage`, under any name."""
    input_identities = {_identity(path) for path in lineage}
    claims = {}
    for file in files:
        if _identity(file) in input_identities:
            claims[file] = "is an input of a run that this one comes from"
    return claims


def _claims_by_mention(files: Sequence[Path], lineage: Sequence[Path]) -> Claims:
    """Return the claims on those `files` that some file of the `lineage` names in its text.

    Letter case is ignored, since it may have changed since the name was written.
    """
    file_by_spelling = {}
    for file in files:
        for path in (file.resolve(), _path_in_folder(file)):
            file_by_spelling[str(path).casefold()] = file
    endings = {file.suffix for file in files}

    claims = {}
    for source in lineage:
        for ending in endings:
            for path in mentioned_files(source, ending):
                mentioned_output = file_by_spelling.get(str(path).casefold())
                if mentioned_output:
                    claims[mentioned_output] = f"is a file that {source} names"
    return claims


def _path_in_folder(file: Path) -> Path:
    """Return a file's absolute path in its own folder, without following the file itself if it is a link."""
    return file.parent.resolve() / file.name


def _identity(path: Path) -> FileIdentity:
    """Return what is the same for all the names of one file. One that does not exist has only its path."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _refusal(file: Path, reason: str) -> InputError:
    """Return the error that says why an output may not be written, and what the user can do."""
    return InputError(f"the output {file} {reason}. Choose another with -o, or replace it with --force")
