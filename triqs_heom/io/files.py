"""Writing files so that neither a kill nor a full disk can damage what is already there."""

import glob
import os
import shutil
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from ..exceptions import InputError

FilePath = str | os.PathLike[str]


def write_atomically(path: FilePath, content: bytes) -> None:
    """Afterwards `path` holds either all of `content` or what it held before, and has kept its mode."""
    target = Path(path).resolve()
    prefix = f".{target.name}.part-"
    for other in target.parent.glob(f"{glob.escape(prefix)}*"):
        owner = other.name.removeprefix(prefix).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):  # it was left by a kill
            shutil.rmtree(other, ignore_errors=True)
    try:
        # A file in a temporary folder gets the usual mode, whereas a temporary file would be private.
        with TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=target.parent) as folder:
            draft = Path(folder, target.name)
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        kept = "; the earlier version is intact" if target.exists() else ""
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}{kept}") from None


class OwnFile:
    """A results file that one job replaces again and again, for as long as no other job has written to it."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self._digest = self._present_digest()

    def _present_digest(self) -> bytes | None:
        return sha256(self.path.read_bytes()).digest() if self.path.is_file() else None

    def write(self, content: bytes) -> None:
        """If another job has taken the name, `content` is saved beside it, and this one is stopped."""
        digest = sha256(content).digest()
        if self._present_digest() not in (None, self._digest):
            spare = self.path.with_stem(f"{self.path.stem}_{digest.hex()[:8]}")
            write_atomically(spare, content)
            raise FileExistsError(
                f"Another job has written {self.path} in the meantime, and it is left as it is. This one "
                f"has stopped, and what it had so far is in {spare}."
            )
        write_atomically(self.path, content)
        self._digest = digest


def check_writable(path: Path) -> None:
    """Fail before a long calculation rather than after it."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {folder} is read-only.")


def refusal(path: Path, reason: str, resumable: bool = False) -> FileExistsError:
    go_on = "--resume to continue it, " * resumable
    return FileExistsError(
        f"{path} already exists and {reason}. Use {go_on}--overwrite to replace it, or --out to choose "
        "another name (in Python, the arguments of the same names)."
    )
