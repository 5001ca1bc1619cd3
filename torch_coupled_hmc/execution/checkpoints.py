"""A directory that keeps a run's tuning and finished shards."""

import warnings
from pathlib import Path
from typing import Any

import torch

from ..estimation.collection import Estimates
from ..results import storage
from .origin import first_difference
from .shards import Shard

_MANIFEST = "manifest.npz"
_CPU = torch.device("cpu")


def stored_seed(directory: Path) -> int | None:
    if not (directory / _MANIFEST).exists():
        return None
    return storage.load(directory / _MANIFEST, "checkpoint", _CPU)["seed"]


class Checkpoints:
    """Claims `directory` for the run that `origin` describes, or refuses it if another has it."""

    def __init__(self, directory: Path, origin: dict[str, Any], device: torch.device) -> None:
        self._directory, self._device = directory, device
        manifest = directory / _MANIFEST
        if manifest.exists():
            difference = first_difference(storage.load(manifest, "checkpoint", _CPU), origin)
            if difference is not None:
                raise ValueError(
                    f"checkpoint_dir {directory} belongs to another run: its {difference} differs. "
                    "Repeat that run's arguments to resume it, or choose another directory."
                )
        elif directory.is_file():
            raise NotADirectoryError(f"checkpoint_dir {directory} is a file. Give a directory.")
        elif any(directory.glob("shard-*.npz")) or (directory / "tuning.npz").exists():
            raise ValueError(
                f"checkpoint_dir {directory} holds work of unknown origin, as {_MANIFEST} is "
                "missing. Restore that file, or choose another directory."
            )
        else:
            storage.save(manifest, origin, "checkpoint")

    def load_tuning(self) -> dict[str, Any] | None:
        path = self._directory / "tuning.npz"
        return storage.load(path, "tuning", self._device) if path.exists() else None

    def save_tuning(self, record: dict[str, Any]) -> None:
        storage.save(self._directory / "tuning.npz", record, "tuning")

    def load_shard(self, shard: Shard) -> Estimates | None:
        """A damaged shard is run again, as is one with unmet pairs: max_steps may be higher now."""
        try:
            record = storage.load(self._path(shard), "shard", self._device)
        except (FileNotFoundError, storage.UnreadableFile):
            return None
        return Estimates.from_record(record) if record["meeting_times"].isfinite().all() else None

    def save_shard(self, shard: Shard, estimates: Estimates) -> None:
        try:
            storage.save(self._path(shard), estimates.to_record(), "shard")
        except OSError as error:
            warnings.warn(
                f"A finished shard could not be written to {self._directory} ({error}). The run "
                "goes on, but would have to repeat it after an interruption.",
                stacklevel=2,
            )

    def _path(self, shard: Shard) -> Path:
        return self._directory / f"shard-{shard.number:06}-{shard.size}.npz"
