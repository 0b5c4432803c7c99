"""Defines the messages of the control socket, through which commands reach the daemon.

It is a Unix socket in the state folder. Each message is a 4-byte length and MessagePack. A client
sends one request and gets one `ControlReply`. After the reply to a `TapRequest`, a `BlockMessage`
follows for each block until either side hangs up.
"""

import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np

from judder.edge.daemon.mqtt.payloads import Feedback
from judder.firmware_bridge.block import Block

SOCKET_NAME = "control.sock"
LENGTH = struct.Struct("<I")
MAX_REPLY_BYTES = 1 << 29


class TapRequest(msgspec.Struct, tag="tap"):
    """Asks the daemon to stream the live blocks of some sources."""

    sources: dict[str, tuple[str, ...]]  # each with the channels that the client expects


class ReloadRequest(msgspec.Struct, tag="reload"):
    """Asks the daemon to read its site file and bundles again."""


class BrokerRequest(msgspec.Struct, tag="broker"):
    """Asks the daemon what is wrong between it and its broker."""


class HistoryRequest(msgspec.Struct, tag="history"):
    """Asks the daemon to write the history that it still holds in memory."""


class StateRequest(msgspec.Struct, tag="state"):
    """Asks the daemon to write and check its files, and for the records of its store."""


class TroublesRequest(msgspec.Struct, tag="troubles"):
    """Asks the daemon for the alarms that an asset's machine has had in the last seconds."""

    asset: str
    seconds: float


class FeedbackRequest(msgspec.Struct, tag="feedback"):
    """Gives the daemon a verdict on one of its assets."""

    asset: str
    feedback: Feedback


class ControlReply(msgspec.Struct):
    """The daemon's reply to any request."""

    error: str | None = None  # the whole request was refused
    models: dict[str, str | None] = {}  # after a reload: the id of the bundle that each asset runs
    refused: dict[str, str] = {}  # after a reload: by asset, why its bundle was not loaded
    lines: list[str] = []  # what a verdict did, or the problems with the broker or the disk
    records: list[tuple[tuple[str, str, str], bytes]] = []  # of the store, each with its key
    kernel: str | None = None  # with the broker's problems: the kernel that the daemon runs


class BlockMessage(msgspec.Struct, array_like=True):
    """One block of samples, as it is sent over the socket."""

    source: str
    dtype: str
    channels: int
    data: bytes
    lost: int
    broken: bool
    saturated: bool

    @classmethod
    def from_block(cls, block: Block) -> "BlockMessage":
        samples = block.samples
        return cls(
            block.source, samples.dtype.str, samples.shape[1], samples.tobytes(),
            int(block.lost), bool(block.broken), bool(block.saturated),
        )  # fmt: skip

    @property
    def block(self) -> Block:
        samples = np.frombuffer(self.data, self.dtype).reshape(-1, self.channels)
        return Block(self.source, samples, self.lost, self.broken, self.saturated)


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """Yield the socket's address.

    A socket's path may have only 107 bytes, so a long one is reached through its folder.
    """
    if len(os.fsencode(state_dir / SOCKET_NAME)) < 100:
        yield str(state_dir / SOCKET_NAME)
        return
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)


def send(peer: socket.socket, message: msgspec.Struct) -> None:
    body = msgspec.msgpack.encode(message)
    peer.sendall(LENGTH.pack(len(body)) + body)


def receive(peer: socket.socket, limit: int = MAX_REPLY_BYTES) -> bytearray:
    """Read the body of one message, of at most `limit` bytes."""

    def read_exactly(size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            if not (more := peer.recv(size - len(data))):
                raise ConnectionError("the other end hung up")
            data += more
        return data

    (size,) = LENGTH.unpack(read_exactly(LENGTH.size))
    if size > limit:
        raise ConnectionError(f"a message of {size} bytes is over the limit of {limit}")
    return read_exactly(size)
