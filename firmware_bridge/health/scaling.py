"""Converts raw sensor counts to physical values, and finds missing ones and clipping."""

from functools import cache

import numpy as np

from judder import kernel
from judder.common.arrays import Array
from judder.common.missing import without_codes
from judder.firmware_bridge.config import SourceSettings

FULL_SCALE = 0.99  # of `range`: a converter's last code is a little under it
INT16_LIMIT = 32767


class Scaling:
    """Applies one source's `missing`, `scale` and `offset`, and checks it against `range`."""

    def __init__(self, config: SourceSettings) -> None:
        self._channels, self._raw_types = config.channels, config.raw_types
        self._missing = [config.missing_codes(channel) for channel in config.channels]
        self._scale = _simplify_operand(config.per_channel(config.scale), neutral=1.0)
        self._offset = _simplify_operand(config.per_channel(config.offset), neutral=0.0)
        self._scales = _as_applied(config.per_channel(config.scale))
        self._offsets = _as_applied(config.per_channel(config.offset))
        self._has_codes = any(self._missing)
        self._is_neutral = self._scale is None and self._offset is None and not self._has_codes
        self._range = (
            FULL_SCALE * np.array(config.per_channel(config.range)) if config.range else None
        )
        self._lowest_limit = INT16_LIMIT if self._range is None else float(self._range.min())

    def scale(self, raw: Array) -> Array:
        """Return the scaled samples, with NaN for each code that means "no value".

        They are float32 from int16 and float32, and otherwise float64, so that a count stays exact.
        """
        if kernel.native and raw.dtype == np.int16 and not self._has_codes:
            samples = np.empty(raw.shape[::-1], np.float32)
            kernel.native.scale_counts(
                np.ascontiguousarray(raw), self._scales, self._offsets, samples
            )
            return samples.T
        if raw.dtype == float and self._is_neutral:
            return without_codes(raw)
        if raw.itemsize == 2:
            samples = raw.astype(np.float32, order="F")  # by channel
            return self._scale_in_place(self._without_missing(raw, samples))
        with np.errstate(over="ignore", invalid="ignore"):
            samples = without_codes(raw.astype(np.float32 if raw.dtype == np.float32 else float))
            return self._scale_in_place(self._without_missing(raw, samples))

    def _without_missing(self, raw: Array, samples: Array) -> Array:
        for channel, codes in enumerate(self._missing):
            for code in codes:
                for form in _forms(code, self._raw_types[channel] or raw.dtype.name):
                    samples[samples[:, channel] == form, channel] = np.nan
        return samples

    def _scale_in_place(self, samples: Array) -> Array:
        if self._scale is not None:
            samples *= self._scale
        if self._offset is not None:
            samples += self._offset
        return samples

    def clipped_channel(self, raw: Array, samples: Array) -> str | None:
        """Return the channel most often at `range` (by default, int16's limit), if any is."""
        if not len(raw) or (self._range is None and raw.itemsize != 2):
            return None
        values, limit = (raw, INT16_LIMIT) if self._range is None else (samples, self._range)
        if float(values.max()) < self._lowest_limit > -float(values.min()):
            return None
        counts = (((values >= limit) | (values <= -limit)) & ~np.isnan(samples)).sum(axis=0)
        return self._channels[counts.argmax()] if counts.any() else None


@cache
def _forms(code: float, raw_type: str) -> set[float]:
    """Return the numbers as which a code arrives in a type.

    A manual's 0x8000 is -32768 in a signed register, and its -999.9 is rounded in a float32.
    """
    kind = np.dtype(raw_type)
    if kind.kind == "f":
        return {code, float(np.float32(code))} if abs(code) < 1 << 24 else {code}
    span, least = 1 << 8 * kind.itemsize, np.iinfo(kind).min
    return {(code - least) % span + least if -span / 2 <= code < span else code}


def _as_applied(values: tuple[float, ...]) -> Array:
    """Return an operand as NumPy applies it to float32, which rounds a scalar but no array."""
    with np.errstate(over="ignore"):
        return np.array(values, float if len(set(values)) > 1 else np.float32).astype(float)


def _simplify_operand(values: tuple[float, ...], neutral: float) -> Array | float | None:
    """Return None for a no-op, and a scalar if all values are equal, which is much faster."""
    if len(set(values)) > 1:
        return np.array(values)
    return None if values[0] == neutral else values[0]
