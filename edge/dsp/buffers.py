"""Buffers samples in memory that is allocated once, as sliding windows or as a ring."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from judder.common.arrays import Array


class WindowBuffer:
    """Cuts a stream into sliding windows, and holds the samples of the unfinished ones.

    Once windows have been taken, the unfinished one moves back to the front. That costs a short
    copy. In return every window is contiguous and is handed out as a view, and a live stream
    touches only the front of the buffer.
    """

    def __init__(
        self, channels: int, window: int, hop: int, block: int, dtype: DTypeLike = np.float32
    ) -> None:
        """`block` is the most samples that one `write` may bring."""
        self._window, self._hop = window, hop
        self._buffer = np.empty((channels, window + block), dtype)
        self._windows = sliding_window_view(self._buffer, window, axis=1).transpose(1, 0, 2)
        self.clear()

    def clear(self) -> None:
        self._start = self._end = 0

    @property
    def samples_needed(self) -> int:
        """How many more samples complete the next window."""
        return self._start + self._window - self._end

    def write(self, columns: Sequence[Array | float], count: int) -> Array:
        """Add `count` samples to each channel; a plain number stands for all of them.

        Returns the windows that this completes, (m, channels, window), valid until the next call.
        """
        if consumed := min(self._start, self._end):
            self._buffer[:, : self._end - consumed] = self._buffer[:, consumed : self._end]
            self._start, self._end = self._start - consumed, self._end - consumed
        for channel, column in enumerate(columns):
            self._buffer[channel, self._end : self._end + count] = column
        self._end += count
        ready = self._windows[self._start : max(self._end - self._window + 1, 0) : self._hop]
        self._start += len(ready) * self._hop
        return ready


class RingBuffer:
    """Keeps the latest samples of several channels in a circular buffer.

    Writing is cheap and frequent; reading copies, and is rare.
    """

    def __init__(self, channels: int, size: int) -> None:
        self._buffer: Array = np.zeros((channels, size), np.float32)
        self.size = size
        self.count = 0  # samples since the last gap

    def clear(self) -> None:
        self.count = 0

    def write(self, columns: Sequence[Array | float], start: int, stop: int) -> None:
        """Add this part of each column; a plain number stands for all of its samples."""
        while start < stop:
            at = self.count % self.size
            count = min(stop - start, self.size - at)
            for row, column in zip(self._buffer, columns, strict=True):
                row[at : at + count] = slice_column(column, start, count)
            self.count, start = self.count + count, start + count

    def latest(self, row: int) -> np.float32:
        latest: np.float32 = self._buffer[row, (self.count - 1) % self.size]
        return latest

    def last(self, count: int, rows: int | slice = slice(None)) -> Array:
        """Copy the last `count` samples of each row, or fewer if there have not been as many."""
        count, end = min(count, self.count, self.size), self.count % self.size
        wrapped = self._buffer[rows, self.size - max(count - end, 0) :]
        return np.concatenate([wrapped, self._buffer[rows, max(end - count, 0) : end]], axis=-1)


def slice_column(column: Array | float, start: int, count: int) -> Array | float:
    """Return part of a column. A plain number stands for all of its samples."""
    return column[start : start + count] if isinstance(column, np.ndarray) else column


def join_columns(parts: Sequence[tuple[int, Array | float]]) -> Array:
    """Join the parts of a column, each with its length. One array alone is not copied."""
    arrays = [part if isinstance(part, np.ndarray) else np.full(n, part) for n, part in parts]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
