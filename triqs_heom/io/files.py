"""Writing files so that neither a kill nor a full disk can damage what is already there."""

import glob
import os
import shutil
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
