"""Encodes and decodes binary frames: a header, interleaved samples and a CRC.

The format is specified in docs/reference/wire-formats.md.
"""

import struct
from collections.abc import Iterable
from typing import Any
from zlib import crc32

import numpy as np

from judder.common.arrays import Array
from judder.firmware_bridge.protocols import cobs
from judder.firmware_bridge.protocols.decoder import (
    Decoded,
    DecodedSamples,
    RejectedInput,
    Splitter,
)

VERSION = 1
HEADER = struct.Struct("<BBBBHHI")  # version, stream, sample type, channels, boot id, flags, index
TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<i4"), 3: np.dtype("<f4")}
OVERFLOWED, SATURATED = 1, 2
CRC_BYTES = 4
OVERHEAD = HEADER.size + CRC_BYTES
MAX_SAMPLE_BYTES = 65536
MAX_FRAME_BYTES = MAX_SAMPLE_BYTES + OVERHEAD
MAX_WIRE_BYTES = MAX_FRAME_BYTES + MAX_FRAME_BYTES // 254 + 1
CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32
INDEX_MODULUS = 1 << 32
REDELIVERY_FRAMES = 32  # a frame at most this many behind is a redelivery, not a restart

OVERLONG = RejectedInput(f"a frame with more than {MAX_SAMPLE_BYTES} bytes of samples")
DAMAGED = RejectedInput("bytes that are not a sound frame (a wrong baud rate or format, or noise)")


def encode(samples: Array, index: int, stream: int = 0, boot: int = 1, flags: int = 0) -> bytes:
    """Encode `samples`, (n, channels) of int16, int32 or float32, as one frame."""
    kind = next(kind for kind, dtype in TYPES.items() if dtype == samples.dtype)
    header = HEADER.pack(
        VERSION, stream, kind, samples.shape[1], boot, flags, index % INDEX_MODULUS
    )
    body = header + samples.tobytes()
    return body + crc32(body).to_bytes(CRC_BYTES, "little")


def encode_for_serial(frame: bytes) -> bytes:
    """Prepare a frame for a serial line: COBS-encode it, and end it with a zero byte."""
    return cobs.encode(frame) + b"\0"


class FrameDecoder:
    """Decodes the frames of one stream, and counts lost samples by their index.

    Contiguous frames that arrive in one read are joined into one array.
    """

    def __init__(self, channels: int, stream: int) -> None:
        self._channels, self._stream = channels, stream
        self._splitter = Splitter(b"\0", MAX_WIRE_BYTES)
        self._boot: int | None = None
        self._next_index = self._row_bytes = 0
        # Of the last sound frame. The header is without flags, and up to its index.
        self._usual_header, self._frame_bytes, self._frame_samples = b"", 0, 0

    def bytes_needed(self, samples: int) -> int:
        """Return the fewest further bytes that can hold `samples` of the last frame's type."""
        return samples * self._row_bytes - self._splitter.buffered_bytes

    def on_reopen(self, midway: bool) -> None:
        self._splitter.reset(skip=False)  # the CRC rejects a frame that was cut

    def feed(self, data: bytes) -> Decoded:
        records = self._splitter.split(data)
        return self._decode([r if len(r) > MAX_WIRE_BYTES else cobs.decode(r) for r in records])

    def decode_message(self, topic: str, payload: bytes) -> Decoded:
        return self._decode([payload])

    def _decode(self, frames: Iterable[bytes]) -> Decoded:
        parts: list[bytes] = []
        kind = lost = flags = 0
        restarted = False

        def join_parts() -> DecodedSamples:
            raw = np.frombuffer(b"".join(parts), TYPES[kind]).reshape(-1, self._channels)
            gap = bool(lost or flags & OVERFLOWED)
            return DecodedSamples(raw, lost, gap, restarted, bool(flags & SATURATED))

        for frame in frames:
            if parts and self._continues(frame):
                parts.append(frame[HEADER.size : -CRC_BYTES])
                continue
            checked = self._check(frame)
            if isinstance(checked, RejectedInput):
                yield checked
                continue
            new_kind, new_flags, new_lost, new_restart = checked
            if parts and (new_lost or new_restart or new_kind != kind or new_flags & OVERFLOWED):
                yield join_parts()
                parts.clear()
            if not parts:
                kind, flags, lost, restarted = checked
            flags |= new_flags
            parts.append(frame[HEADER.size : -CRC_BYTES])
        if parts:
            yield join_parts()

    def _continues(self, frame: bytes) -> bool:
        """Take a frame that is just like the last and follows it, as nearly all do."""
        if (
            len(frame) != self._frame_bytes
            or not frame.startswith(self._usual_header + self._next_index.to_bytes(4, "little"))
            or crc32(frame) != CRC_RESIDUE
        ):
            return False
        self._next_index = (self._next_index + self._frame_samples) % INDEX_MODULUS
        return True

    def _check(self, frame: bytes) -> tuple[int, int, int, bool] | RejectedInput:
        """Validate a frame; return its sample type, flags, samples lost and whether restarted."""
        if len(frame) > MAX_FRAME_BYTES:
            return OVERLONG
        if len(frame) < OVERHEAD or crc32(frame) != CRC_RESIDUE:
            return DAMAGED
        version, stream, kind, channels, boot, flags, index = HEADER.unpack_from(frame)
        if version != VERSION:
            return RejectedInput(f"a frame of version {version}, where this judder reads {VERSION}")
        if stream != self._stream:
            return RejectedInput(
                f'a frame of stream {stream}, where "stream" is {self._stream}', True
            )
        if channels != self._channels:
            return RejectedInput(
                f'a frame of {channels} channels, where "channels" has {self._channels}'
            )
        if kind not in TYPES:
            return RejectedInput(f"a frame with the unknown sample type {kind}")
        self._row_bytes = channels * TYPES[kind].itemsize
        size, extra = divmod(len(frame) - OVERHEAD, self._row_bytes)
        if extra:
            return RejectedInput("a frame that ends in the middle of a sample")

        lost = (index - self._next_index) % INDEX_MODULUS
        restarted = boot != self._boot
        if not restarted and lost >= INDEX_MODULUS // 2:
            behind = INDEX_MODULUS - lost
            if behind == size or (index and behind <= REDELIVERY_FRAMES * size):
                return RejectedInput("a frame that had come before", ignored=True)
            restarted = True  # of a board whose boot id failed to change
        first = self._boot is None
        self._boot, self._next_index = boot, (index + size) % INDEX_MODULUS
        self._usual_header = HEADER.pack(version, stream, kind, channels, boot, 0, 0)[:-4]
        self._frame_bytes, self._frame_samples = len(frame), size
        return kind, flags, 0 if restarted else lost, restarted and not first
