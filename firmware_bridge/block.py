"""Defines what every source produces: blocks of samples, and reports of its problems."""

from typing import NamedTuple

from judder.common.arrays import Array

BLOCK_OVERHEAD_BYTES = 300  # the memory that a block takes besides its samples
MAX_BATCH_DELAY_S = 1.25  # the longest that samples wait for the others that their consumer needs


class Block(NamedTuple):
    """Contiguous samples from one source, with any loss or break that came just before them."""

    source: str
    samples: Array  # (n, channels), scaled, in the order of the source's `channels`
    lost: int = 0  # samples that went missing before this block
    broken: bool = False  # not contiguous with the last block: a loss, restart or reopening
    saturated: bool = False  # a value reached the end of the sensor's range
    time: float | None = None  # of the first sample, in seconds since 1970, if its message says


class SourceProblem(NamedTuple):
    """A reason why a source's data cannot be trusted at present."""

    cause: str  # a fixed word, such as "silent"
    text: str
    channel: str | None = None
