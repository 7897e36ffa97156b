"""The file: a zip archive of one JSON document and some arrays."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import StorageError

FORMAT, VERSION = "gamncv model", 3
DOCUMENT = "model.json"
ZIP = b"PK\x03\x04"


def write_archive(path: Any, contents: dict[str, Any], arrays: list[Array]) -> None:
    """To a new file beside the old one, which it replaces only once it is whole and on disk."""
    target = as_path(path).resolve()
    draft = target.parent / f".gamncv-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise StorageError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _fill(file, contents, arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise StorageError(
            f"Cannot save to {str(path)!r}: {error.strerror or error}. Any file that was there is "
            "unchanged. Choose a folder that exists, can be written to and has room."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _fill(file: BinaryIO, contents: dict[str, Any], arrays: list[Array]) -> None:
    release = "unknown"
    with suppress(metadata.PackageNotFoundError):
        release = metadata.version("gamncv")
    header = {"format": FORMAT, "version": VERSION, "release": release, "arrays": len(arrays)}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, json.dumps(header | contents, allow_nan=False))
        for j, array in enumerate(arrays):
            with archive.open(f"arrays/{j}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Any) -> tuple[dict[str, Any], list[Array]]:
    try:
        with as_path(path).open("rb") as file:
            if file.read(len(ZIP)) != ZIP:
                raise _foreign(path)
            return _unpack(path, file)
    except OSError as error:
        raise StorageError(
            f"Cannot open {str(path)!r}: {error.strerror or error}. Check the path."
        ) from error


def _unpack(path: Any, file: BinaryIO) -> tuple[dict[str, Any], list[Array]]:
    faults = zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError
    try:
        with zipfile.ZipFile(file) as archive:
            contents = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else {}
            if not isinstance(contents, dict) or contents.get("format") != FORMAT:
                raise _foreign(path)
            if contents["version"] > VERSION:
                raise StorageError(
                    f"{str(path)!r} has format {contents['version']}, from a newer gamncv. This "
                    f"one reads up to format {VERSION}. Upgrade gamncv to open it."
                )
            if (name := archive.testzip()) is not None:
                raise ValueError(f"{name} fails its checksum")
            return contents, [_array(archive, j) for j in range(contents["arrays"])]
    except StorageError:
        raise
    except (*faults, ValueError, TypeError, KeyError) as error:
        raise damaged(path, error) from None


def _array(archive: zipfile.ZipFile, j: int) -> Array:
    with archive.open(f"arrays/{j}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def damaged(path: Any, cause: Exception) -> StorageError:
    return StorageError(
        f"{str(path)!r} is truncated or damaged ({type(cause).__name__}: {str(cause)[:200]}). "
        "Copy it again, or save the fit again."
    )


def _foreign(path: Any) -> StorageError:
    return StorageError(
        f"{str(path)!r} is not a gamncv model. load() opens only what fit.save() wrote, and never "
        "a pickle."
    )


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise StorageError(f"The path must be a file's name or a Path, not {path!r}.")
    return Path(path)
