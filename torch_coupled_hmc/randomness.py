"""Independent random streams derived from one seed."""

import math
import threading
from enum import IntEnum

import numpy as np
import torch
from torch import Generator, Tensor

_JUST_ABOVE_MINUS_ONE = torch.tensor(2**-53 - 1, dtype=torch.float64, device="cpu")
_SOURCES = threading.local()


class Stream(IntEnum):
    """The uses of a run's seed. Renumbering them changes every seeded result."""

    SETUP = 0
    PILOT = 1
    SHARD = 2
    OBSERVABLE = 3


def derive_seed(seed: int, stream: Stream, index: int = 0) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), index))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def make_generator(seed: int, device: torch.device) -> Generator:
    generator = Generator(device).manual_seed(seed)
    if device.type == "cpu":
        _fill_twister(generator, seed)
    return generator


def _fill_twister(generator: Generator, seed: int) -> None:
    """Use all of the seed: torch keeps 32 bits, so that shards of large runs could coincide."""
    header_bytes, num_words = 24, 624
    words = np.random.SeedSequence(seed).generate_state(num_words).astype(np.uint64)
    state = generator.get_state()
    state[header_bytes : header_bytes + words.nbytes] = torch.from_numpy(words.view(np.uint8))
    generator.set_state(state)


def draw_seed(generator: Generator | None = None) -> int:
    """Take a seed from `generator`, or else from torch's global one."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def normal(like: Tensor, generator: Generator) -> Tensor:
    if like.is_cpu and like.dtype == torch.float64 and like.numel() > 1024:
        # Three times as fast as torch's own, where the draws rival a cheap gradient.
        centred = torch.add(
            _JUST_ABOVE_MINUS_ONE, _uniform_by_numpy(like.shape, generator), alpha=2
        )
        return centred.erfinv_().mul_(math.sqrt(2))
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _uniform_by_numpy(shape: torch.Size, generator: Generator) -> Tensor:
    """The whole state comes from `generator`. Seeding a new one would take as long as the draws."""
    if not hasattr(_SOURCES, "source"):
        _SOURCES.source = np.random.Generator(np.random.SFC64(0))
    words = torch.empty(4, dtype=torch.long, device="cpu").random_(
        -(2**63), None, generator=generator
    )
    state = {"state": {"state": words.numpy().view(np.uint64)}, "has_uint32": 0, "uinteger": 0}
    _SOURCES.source.bit_generator.state = state | {"bit_generator": "SFC64"}
    return torch.from_numpy(_SOURCES.source.random(shape))


def uniform(like: Tensor, generator: Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def integers(high: int, count: int, generator: Generator) -> Tensor:
    return torch.randint(high, (count,), generator=generator, device=generator.device)
