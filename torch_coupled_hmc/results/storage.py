"""Nested records of tensors and plain values, as one NumPy ``.npz`` archive with no pickle."""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..trees import map_tensors

FORMAT_VERSION = 8
_LIBRARY = "torch_coupled_hmc"
FilePath = str | os.PathLike[str]


def to_bytes(record: dict[str, Any], kind: str) -> bytes:
    """Return the archive that `save` would write, for a worker to send."""
    buffer = io.BytesIO()
    _write(buffer, record, kind)
    return buffer.getvalue()


def from_bytes(content: bytes, kind: str, device: torch.device) -> dict[str, Any]:
    """Return the record that `to_bytes` packed, with its tensors on `device`."""
    return _read(io.BytesIO(content), kind, device, "A worker's answer")


def save(path: FilePath, record: dict[str, Any], kind: str, replaces: bool = True) -> bool:
    """Write the record to `path`, and return whether it was written.

    Readers see the old file or the whole new one, whenever this is interrupted. Without
    `replaces`, only the first of any number of writers succeeds.
    """
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory. Give the name of a file to save to.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(temporary, "xb") as file:
            _write(file, record, kind)
            file.flush()
            os.fsync(file.fileno())
        if not replaces:
            return _publish_once(temporary, path)
        os.replace(temporary, path)
        return True
    finally:
        temporary.unlink(missing_ok=True)


def _publish_once(temporary: Path, path: Path) -> bool:
    """Give the temporary file the name `path` unless that exists, and return whether it did."""
    try:
        try:
            os.link(temporary, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without links: the file is empty for a moment
            path.touch(exist_ok=False)
            os.replace(temporary, path)
    except FileExistsError:
        return False
    return True


def load(path: FilePath, kind: str, device: torch.device) -> dict[str, Any]:
    """Return the record in a file of this `kind`, with its tensors on `device`."""
    with open(path, "rb") as file:
        return _read(file, kind, device, str(path))


class UnreadableFile(ValueError):
    """The file is damaged, or was not written by this library."""


def _write(file: IO[bytes], record: dict[str, Any], kind: str) -> None:
    arrays: dict[str, Any] = {}

    def store(value: object) -> object:
        """Return what JSON holds in place of a value that it has no form for."""
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, Tensor):
            raise TypeError(
                f"A file cannot hold the key {value!r}. Name the parts of points and of h by "
                "strings, numbers or tuples of them, or keep this result with pickle."
            )
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy()
        return {"$array": name}

    header = {"library": _LIBRARY, "kind": kind, "version": FORMAT_VERSION, "record": record}
    text = json.dumps(header, default=store)
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read(file: IO[bytes], kind: str, device: torch.device, name: str) -> dict[str, Any]:
    """Return the record in an archive. `name` is what an error message calls the archive."""
    try:
        with zipfile.ZipFile(file) as archive:

            def read_array(member: str) -> Any:
                # Read whole, so that its checksum is verified before NumPy believes its header.
                content = archive.read(f"{member}.npy")
                return np.load(io.BytesIO(content), allow_pickle=False)

            def restore_tensor(entry: dict[str, Any]) -> Any:
                if "$array" in entry:
                    return torch.from_numpy(read_array(entry["$array"]))
                return entry

            text = read_array("header").tobytes()
            header = json.loads(text)
            if (header["library"], header["kind"]) != (_LIBRARY, kind):
                raise ValueError(f"Its header calls it a {header['library']} {header['kind']}.")
            is_known_version = header["version"] <= FORMAT_VERSION
            if is_known_version:
                record = json.loads(text, object_hook=restore_tensor)["record"]
    except MemoryError:
        raise
    except Exception as error:  # damage raises nearly anything, from zipfile, zlib, NumPy or json
        raise UnreadableFile(
            f"{name} is not a {_LIBRARY} {kind} file, or is cut short or damaged. "
            "Check the path, or restore the file from a copy."
        ) from error
    if not is_known_version:
        raise ValueError(
            f"{name} has format version {header['version']}, but this release reads only up to "
            f"{FORMAT_VERSION}. Upgrade {_LIBRARY}."
        )
    # A copy is aligned in memory as the saved tensor was, and BLAS may round by alignment.
    return map_tensors(lambda tensor: tensor.to(device, copy=True), record)
