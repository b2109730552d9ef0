"""Writing files so that neither a kill nor a full disk can damage what is already there."""

import glob
import io
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..exceptions import InputError
from ..h5 import HDFArchive
from ..interop.backend import backend

FilePath = str | os.PathLike[str]


def archive_image(entries: dict[str, Any], base: bytes | None = None) -> bytes:
    """The bytes of an HDF5 file with `entries`, added to those in `base`.

    It is built in memory, because the HDF5 library does not recover from a failed write.
    """
    buffer = io.BytesIO(base or b"")
    source = (base, "a") if backend.name == "triqs" else (buffer, "a" if base else "w")
    with HDFArchive(*source) as archive:
        for key, value in entries.items():
            archive[key] = _plain(value)
        if backend.name == "triqs":
            return bytes(archive.as_bytes())
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    """TRIQS's archive takes Python's numbers, but not all of NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def write_atomically(path: FilePath, content: bytes) -> None:
    """Afterwards `path` holds either all of `content` or what it held before."""
    target = Path(path).resolve()
    for left_over in target.parent.glob(f".{glob.escape(target.name)}.*.part"):
        owner = left_over.suffixes[-2][1:]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            left_over.unlink(missing_ok=True)
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        kept = "; the earlier version is intact" if target.exists() else ""
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}{kept}") from None
    finally:
        draft.unlink(missing_ok=True)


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
