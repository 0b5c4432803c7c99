"""Holds the rows of features that wait to be learned, in bounded memory."""

import numpy as np

from judder.common.arrays import Array
from judder.edge.dsp.signals import Signals
from judder.edge.dsp.windows import FeatureRows

MOST_BYTES, DEVICE_BYTES, FEWEST_KEPT = 2 << 20, 1 << 30, 2048
PIECE = 64  # a long wait keeps evenly spread pieces of this many rows


def row_type(signals: Signals) -> np.dtype:
    """Return the record of one row. Its `place` counts the running rows before it."""
    return np.dtype([
        ("values", "<f4", (len(signals.inputs),)), ("flat", "<i4", (len(signals.channels),)),
        ("level", "<f4"), ("stopped", "?"), ("unfamiliar", "?"), ("place", "<i8"),
    ])  # fmt: skip


def as_feature_rows(table: Array, signals: Signals) -> FeatureRows:
    return FeatureRows.all_usable(table["values"].copy(), signals)._replace(
        stopped=table["stopped"], running_level=table["level"], flat=table["flat"]
    )


class Quarantine:
    """The waiting rows, oldest first. When it is full, it keeps every other piece from then on.

    Rows at an unfamiliar speed or load are few and wait only briefly, so all of them are kept.
    The `learners` of one device share DEVICE_BYTES.
    """

    def __init__(self, signals: Signals, learners: int = 1) -> None:
        self.type, most_bytes = row_type(signals), min(MOST_BYTES, DEVICE_BYTES // learners)
        self._capacity = max(most_bytes // self.type.itemsize, FEWEST_KEPT)
        self.restore(b"", 1)

    def restore(self, stored: bytes, stride: int) -> None:
        self._parts, self.stride = [np.frombuffer(stored, self.type).copy()], stride

    @property
    def table(self) -> Array:
        if len(self._parts) > 1:
            self._parts = [np.frombuffer(bytearray().join(map(bytes, self._parts)), self.type)]
        return self._parts[0]

    def add(self, rows: Array) -> None:
        if len(rows := rows if self.stride == 1 else rows[self._is_kept(rows)]):
            self._parts.append(rows)

    def keep(self, mask: Array) -> None:
        self._parts = [self.table[mask]]

    def trim(self, most_unfamiliar: int) -> None:
        """Bring it back within its bounds."""
        unfamiliar = self.table["unfamiliar"]
        self.keep(~unfamiliar | (np.cumsum(unfamiliar[::-1])[::-1] <= most_unfamiliar))
        while len(self.table) > self._capacity + most_unfamiliar:
            self.stride *= 2
            self.keep(self._is_kept(self.table))

    def _is_kept(self, rows: Array) -> Array:
        return np.asarray(rows["unfamiliar"] | (rows["place"] // PIECE % self.stride == 0))
