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

FORMAT_VERSION = 1
_LIBRARY = "torch_coupled_hmc"
FilePath = str | os.PathLike[str]


def to_bytes(record: dict[str, Any], kind: str) -> bytes:
    buffer = io.BytesIO()
    _write(buffer, record, kind)
    return buffer.getvalue()


def from_bytes(content: bytes, kind: str, device: torch.device) -> dict[str, Any]:
    return _read(io.BytesIO(content), kind, device, "A worker's answer")


def save(path: FilePath, record: dict[str, Any], kind: str) -> None:
    """Readers see the old file or the whole new one, whenever this is interrupted."""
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
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: FilePath, kind: str, device: torch.device) -> dict[str, Any]:
    with open(path, "rb") as file:
        return _read(file, kind, device, str(path))


class UnreadableFile(ValueError):
    """The file is damaged, or was not written by this library."""


def _write(file: IO[bytes], record: dict[str, Any], kind: str) -> None:
    arrays: dict[str, Any] = {}

    def stow(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.detach().cpu().numpy()
        return {"$array": name}

    header = {"library": _LIBRARY, "kind": kind, "version": FORMAT_VERSION, "record": record}
    text = json.dumps(header, default=stow)
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read(file: IO[bytes], kind: str, device: torch.device, name: str) -> dict[str, Any]:
    foreign = UnreadableFile(
        f"{name} is not a {_LIBRARY} {kind} file, or is cut short or damaged. "
        "Check the path, or restore the file from a copy."
    )
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            text = archive["header"].tobytes()
            header = json.loads(text)
            if (header["library"], header["kind"]) != (_LIBRARY, kind):
                raise foreign
            if header["version"] <= FORMAT_VERSION:

                def fetch(entry: dict[str, Any]) -> Any:
                    if "$array" not in entry:
                        return entry
                    return torch.from_numpy(archive[entry["$array"]]).to(device)

                return json.loads(text, object_hook=fetch)["record"]
    except _SIGNS_OF_DAMAGE as error:
        raise foreign from (None if error is foreign else error)
    raise ValueError(
        f"{name} has format version {header['version']}, but this release reads only up to "
        f"{FORMAT_VERSION}. Upgrade {_LIBRARY}."
    )


_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    AttributeError,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    TypeError,
    ValueError,
)
