"""Serves the control socket: it reloads, takes verdicts, and streams live samples."""

import logging
import queue
import socket
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from judder import kernel
from judder.common.errors import InputError
from judder.edge.daemon.control.protocol import (
    SOCKET_NAME,
    BlockMessage,
    BrokerRequest,
    ControlReply,
    FeedbackRequest,
    HistoryRequest,
    ReloadRequest,
    StateRequest,
    TapRequest,
    TroublesRequest,
    receive,
    send,
    socket_address,
)
from judder.edge.daemon.mqtt.payloads import Feedback
from judder.firmware_bridge.block import BLOCK_OVERHEAD_BYTES, Block

log = logging.getLogger(__name__)
MAX_CLIENTS = 8
MAX_REQUEST_BYTES = 1 << 16
REQUEST_TIMEOUT_S = 10.0
RETRY_S = 1.0
BACKLOG_BYTES = 16 << 20

REQUEST_DECODER = msgspec.msgpack.Decoder(
    TapRequest
    | ReloadRequest
    | FeedbackRequest
    | BrokerRequest
    | HistoryRequest
    | StateRequest
    | TroublesRequest
)


class TapQueue:
    """Queues the live blocks for one client of the control socket.

    A slow client never holds up a source: it loses blocks, and is told.
    """

    def __init__(self, sources: Collection[str]) -> None:
        self._lost = dict.fromkeys(sources, 0)
        self._blocks: queue.SimpleQueue[Block] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._bytes = 0

    def put(self, block: Block) -> None:
        if block.source not in self._lost:
            return
        with self._lock:
            if self._bytes > BACKLOG_BYTES:
                self._lost[block.source] += block.lost + len(block.samples)
                return
            if lost := self._lost[block.source]:
                block = block._replace(lost=block.lost + lost, broken=True)
            self._lost[block.source] = 0
            self._bytes += block.samples.nbytes + BLOCK_OVERHEAD_BYTES
            self._blocks.put(block)

    def take(self, timeout_s: float) -> Block | None:
        try:
            block = self._blocks.get(timeout=timeout_s)
        except queue.Empty:
            return None
        with self._lock:
            self._bytes -= block.samples.nbytes + BLOCK_OVERHEAD_BYTES
        return block


class ControlServer:
    """Listens on the control socket, which is open to the daemon's own user and group only."""

    def __init__(
        self,
        state_dir: Path,
        channels: Mapping[str, Sequence[str]],
        reload: Callable[[], ControlReply],
        give_verdict: Callable[[str, Feedback], list[str]],
        broker_problems: Callable[[], list[str]],
        write_history: Callable[[], list[str]],
        describe_state: Callable[[], ControlReply],
        troubles: Callable[[str, float], list[str]],
    ) -> None:
        self._troubles = troubles
        self._describe_state, self.problems = describe_state, list[str]()
        self._broker_problems, self._write_history = broker_problems, write_history
        self._give_verdict, self._stopped = give_verdict, threading.Event()
        self._state_dir, self._channels, self._reload = state_dir, channels, reload
        self._listener = socket.socket(socket.AF_UNIX)
        self._client_slots = threading.Semaphore(MAX_CLIENTS)
        self._lock = threading.Lock()
        self.taps: tuple[TapQueue, ...] = ()  # replaced whole, so that readers need no lock

    def start(self) -> None:
        path = self._state_dir / SOCKET_NAME
        try:
            path.unlink(missing_ok=True)
            with socket_address(self._state_dir) as address:
                self._listener.bind(address)
            path.chmod(0o660)
            self._listener.listen()
        except OSError as error:
            self.problems = [f"{path}: {error.strerror}, so no command can reach the daemon"]
        else:
            threading.Thread(target=self._accept, name="control", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
            (self._state_dir / SOCKET_NAME).unlink()
        self._listener.close()

    def _accept(self) -> None:
        while self._client_slots.acquire():
            try:
                peer, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[peer], daemon=True).start()
            except (OSError, RuntimeError) as error:  # out of files or threads, or stopped
                self._client_slots.release()
                if self._stopped.wait(RETRY_S):
                    return
                log.warning("the control socket could not take a client: %s", error)

    def _serve(self, peer: socket.socket) -> None:
        try:
            with (
                peer,
                suppress(OSError, InputError, msgspec.DecodeError, UnicodeError, RecursionError),
            ):
                peer.settimeout(REQUEST_TIMEOUT_S)
                request = REQUEST_DECODER.decode(receive(peer, MAX_REQUEST_BYTES))
                peer.settimeout(None)
                if isinstance(request, ReloadRequest):
                    send(peer, self._reload())
                elif isinstance(request, FeedbackRequest):
                    send(peer, self._feedback(request))
                elif isinstance(request, BrokerRequest):
                    problems = self._broker_problems()
                    send(peer, ControlReply(lines=problems, kernel=kernel.DESCRIPTION))
                elif isinstance(request, HistoryRequest):
                    send(peer, ControlReply(lines=self._write_history()))
                elif isinstance(request, StateRequest):
                    send(peer, self._describe_state())
                elif isinstance(request, TroublesRequest):
                    send(peer, ControlReply(lines=self._troubles(request.asset, request.seconds)))
                else:
                    self._tap(peer, request)
        finally:
            self._client_slots.release()

    def _feedback(self, request: FeedbackRequest) -> ControlReply:
        try:
            return ControlReply(lines=self._give_verdict(request.asset, request.feedback))
        except InputError as error:
            return ControlReply(str(error))

    def _tap(self, peer: socket.socket, request: TapRequest) -> None:
        for name, channels in request.sources.items():
            if tuple(self._channels.get(name, ())) != channels:
                error = f'the running daemon has no source "{name}" with these channels; restart it'
                send(peer, ControlReply(error))
                return
        backlog = TapQueue(request.sources)
        with self._lock:
            self.taps += (backlog,)
        try:
            send(peer, ControlReply())
            while True:
                if block := backlog.take(timeout_s=1.0):
                    send(peer, BlockMessage.from_block(block))
                else:
                    peer.send(b"")  # which fails once the client has gone
        finally:
            with self._lock:
                self.taps = tuple(other for other in self.taps if other is not backlog)
