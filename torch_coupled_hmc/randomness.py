"""Independent random streams derived from one seed, and the draws that are made from them."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

# The layout of the state of torch's CPU generator: a header, then the Mersenne Twister's words.
_TWISTER_HEADER_BYTES = 24
_TWISTER_NUM_WORDS = 624
# The sizes at which `normal` changes its method. They are arbitrary, but seeded results depend on
# them.
_MAX_NORMALS_BY_TORCH = 2048
_MAX_NORMALS_BY_NUMPY = 2**16


class Stream(IntEnum):
    """The uses of a run's seed. Renumbering them changes every seeded result."""

    SETUP = 0
    PILOT = 1
    SHARD = 2
    OBSERVABLE = 3
    ANALYSIS = 4
    ORDINARY_CHAINS = 5
    REFIT = 6


def derive_seed(seed: int, stream: Stream, index: int = 0) -> int:
    """Return an independent seed of 63 bits for item `index` of one stream."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), index))
    word = sequence.generate_state(1, np.uint64)[0]
    return int(word >> np.uint64(1))


def make_generator(seed: int, device: torch.device) -> Generator:
    """Return a new generator on the device, whose state depends on all bits of the seed."""
    generator = Generator(device).manual_seed(seed)
    if device.type == "cpu":
        _fill_twister(generator, seed)
    return generator


def _fill_twister(generator: Generator, seed: int) -> None:
    """Set a CPU generator's state from all of the seed.

    torch keeps only 32 bits, with which the shards of large runs could coincide.
    """
    words = np.random.SeedSequence(seed).generate_state(_TWISTER_NUM_WORDS).astype(np.uint64)
    word_bytes = slice(_TWISTER_HEADER_BYTES, _TWISTER_HEADER_BYTES + words.nbytes)
    state = generator.get_state()
    state[word_bytes] = torch.from_numpy(words.view(np.uint8))
    generator.set_state(state)


def draw_seed(generator: Generator | None = None) -> int:
    """Take a seed from `generator`, or else from torch's global one."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


class Draw(NamedTuple):
    """One call of `normal`, `uniform` or `integers`, for any number of rows."""

    distribution: str  # the name of that function
    row_shape: tuple[int, ...]
    dtype: torch.dtype
    high: int = 0

    def make(self, num_rows: int, generator: Generator) -> Tensor:
        """Return the numbers that the call would take from this generator."""
        shape = num_rows, *self.row_shape
        if self.distribution == "integers":
            return integers(self.high, math.prod(shape), generator).view(shape)
        like = torch.empty(shape, dtype=self.dtype, device=generator.device)
        return (normal if self.distribution == "normal" else uniform)(like, generator)


def numpy_source(generator: Generator) -> np.random.Generator:
    """Return a faster source of many numbers on the CPU, seeded by `generator`."""
    return np.random.Generator(np.random.SFC64(draw_seed(generator)))


class StandIn(Generator):
    """Takes a generator's place, so that code which draws random numbers becomes a pure function.

    Only the three functions below know of it.
    """

    def __new__(cls, *arguments: object) -> "StandIn":
        return super().__new__(cls)

    def give(self, draw: Draw, num_rows: int) -> Tensor:
        raise NotImplementedError


class Rehearsal(StandIn):
    """Passes on the numbers of a real generator, and lists the `draws` that were asked for."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self.draws: list[Draw] = []

    def give(self, draw: Draw, num_rows: int) -> Tensor:
        self.draws.append(draw)
        return draw.make(num_rows, self._generator)


class DrawnBeforehand(StandIn):
    """Gives out these tensors in turn: one for each draw of a `Rehearsal` of the same code."""

    def __init__(self, numbers: Iterable[Tensor]) -> None:
        self._numbers = iter(numbers)

    def give(self, draw: Draw, num_rows: int) -> Tensor:
        return next(self._numbers)


def normal(like: Tensor, generator: Generator) -> Tensor:
    """Return standard normal draws with the shape, dtype and device of `like`.

    NumPy is faster than torch at many draws in float64, where their cost rivals a cheap gradient.
    """
    if isinstance(generator, StandIn):
        return generator.give(Draw("normal", like.shape[1:], like.dtype), like.shape[0])
    if not (like.is_cpu and like.dtype == torch.float64 and like.numel() > _MAX_NORMALS_BY_TORCH):
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
    source = numpy_source(generator)
    if like.numel() <= _MAX_NORMALS_BY_NUMPY:
        return torch.from_numpy(source.standard_normal(like.shape))
    # Inversion is vectorised, and shared among threads. The offset keeps it off -1.
    centred = torch.from_numpy(source.random(like.shape)).sub_(0.5 - 2**-54).mul_(2)
    return centred.erfinv_().mul_(math.sqrt(2))


def uniform(like: Tensor, generator: Generator) -> Tensor:
    """Return uniform draws from [0, 1) with the shape, dtype and device of `like`."""
    if isinstance(generator, StandIn):
        return generator.give(Draw("uniform", like.shape[1:], like.dtype), like.shape[0])
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def integers(high: int, count: int, generator: Generator) -> Tensor:
    """Return `count` uniform draws from the integers 0 to ``high - 1``."""
    if isinstance(generator, StandIn):
        return generator.give(Draw("integers", (), torch.long, high), count)
    return torch.randint(high, (count,), generator=generator, device=generator.device)
