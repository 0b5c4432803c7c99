"""The functions of module.c. Arrays are contiguous, unless a docstring says otherwise."""

from judder.common.arrays import Array, Floats

VECTORS: str  # the instructions that were chosen for this processor
SOURCES: str  # the checksum of the files that it was built from

def gather(
    port: int,
    stop: int,
    demand: tuple[bytes, int, int, float, float, float],
    next_read_at: float,
    capacity: int,
    /,
) -> tuple[bytes, int, float, float]: ...
def decode_cobs(record: bytes, /) -> bytes: ...
def following_frames(
    data: bytes, start: int, header: bytes, row_bytes: int, most_rows: int, /
) -> tuple[bytes, int]: ...
def read_table(text: bytes, width: int, longest_line: int, /) -> bytes: ...
def scale_counts(counts: Array, scales: Array, offsets: Array, samples: Floats, /) -> None:
    """Scale int16 `counts`, (n, channels), by float64 numbers into `samples`, (channels, n)."""

def describe(
    windows: Floats, with_clearance: bool, taper: Floats, statistics: Floats, tapered: Floats, /
) -> None:
    """Fill the last two from `windows`, (m, channels, n), whose last axis alone is contiguous."""

def band_levels(spectra: Array, edges: Array, levels: Floats, /) -> None:
    """Fill `levels` from complex64 `spectra`. The int64 `edges` count two parts for each bin."""

def track(
    bank: tuple[int, int, int, Array],
    residuals: Array,
    limit: float,
    state: Array,
    errors: Array,
    /,
) -> None:
    """Fill `errors`, and move `state` on. All are float64.

    `bank` has the numbers of `struct bank` but for its columns, and then its arrays in one.
    """
