"""Scales and delivers one source's decoded samples, and tracks that source's health."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from judder.common.durations import format_duration
from judder.firmware_bridge.block import Block, SourceProblem
from judder.firmware_bridge.config import MqttSource, PushSource, SourceSettings
from judder.firmware_bridge.health.bursts import BurstAssembler, BurstLength
from judder.firmware_bridge.health.meters import STEP_S, RateMeter, RecurringFault, StampTracker
from judder.firmware_bridge.health.scaling import Scaling
from judder.firmware_bridge.protocols.binary import BinaryDecoder, BinaryLayout
from judder.firmware_bridge.protocols.decoder import DecodedSamples, Decoder, RejectedInput
from judder.firmware_bridge.protocols.frames import FrameDecoder
from judder.firmware_bridge.protocols.json_messages import JsonDecoder
from judder.firmware_bridge.protocols.last_values import LastValues
from judder.firmware_bridge.protocols.lines import LineDecoder

RESTARTED_S = 5.0  # for how long a restart is reported as a problem
LOSSES, LOSS_WITHIN_S = 5, 2.0  # this many gaps, each this soon after the last, are a problem
LOSS_WITHIN_FACTOR = 30  # a long gap counts with the next for this many times its own length,
MAX_LOSS_WITHIN_S = 60.0  # but no longer than this
CLIPPED_BLOCKS, CLIPPED_S, CLIPPED_WITHIN_S, CLIPPED_LINGER_S = 3, 2.0, 1.0, 3.0
LOST_BURSTS = 3  # this many incomplete bursts in a row are a problem
BEHIND_S = 1.5  # messages that are this late come at the pace of their link, and not of the sender
REPEAT_HZ = 1.0  # for a source that is sent on change, and has no rate
UNREAD_KEPT, UNREAD_BYTES = 30, 1 << 20
BURSTS_HINT = '; if it measures now and then, give its "burst_every"'
COUNTERS = ("samples", "lost", "gaps", "refused", "ignored", "restarts", "reopenings")


class SourceMonitor:
    """Turns one source's decoded samples into blocks, and keeps its counters and problems.

    One reader's thread writes to it; any thread may read `problems` and `counters`. For a
    source with `burst_every`, each block is one whole burst, or is empty if that was lost.
    """

    def __init__(
        self,
        name: str,
        config: SourceSettings,
        deliver: Callable[[Block], None],
        on_change: Callable[[str], None] = lambda name: None,
    ) -> None:
        self.name, self.config = name, config
        self._deliver, self._problems_changed = deliver, on_change
        self._scaling = Scaling(config)
        self._has_sample_index = isinstance(config, PushSource) and config.format == "frames"
        self._silence_timeout = config.silence_timeout
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.received_bytes = 0  # on a serial port only
        self.on_change = config.holds_value
        self.meter = RateMeter(config.rate if config.check_rate and not self.on_change else None)
        marks_last = isinstance(config, PushSource) and config.time_marks == "last"
        self._stamps = StampTracker(None if self.on_change else config.rate, marks_last)
        self.last_values = LastValues(len(config.channels), config.hold_s)
        self._keeps_last_row = self.on_change  # unless its decoder keeps each channel's own
        self._holding = threading.Lock()
        self._is_repeating = False  # whether the last call of `repeat_if_due` had a value to hold
        self.assembler: BurstAssembler | None = None  # None too where bursts come ready joined
        self._lost_bursts = self._silences = 0  # in a row; and so far, with the connection up
        self.last_rejection: str | None = None  # why the latest input gave no samples
        self.outage: str | None = None  # why the connection itself is down
        # What its reader knows, each with a remedy after a semicolon: by channel, why one cannot be
        # read, and why one has no value just now; and what else `judder check` should say.
        self.channel_problems: dict[str, str] = {}
        self.channel_notes: dict[str, str] = {}
        self.notes: list[str] = []
        self.update_s = 0.0  # the least time between two new values, if the sender sets one
        self.link_delay_s: Callable[[], float] = float  # for which its messages now wait on the way
        self._paused_since: float | None = None
        self._arrived: float | None = None
        self._paused_s = 0.0
        self._last_sample_at = self._now()
        self._restarted_at = -math.inf
        self._stream_s = 0.0
        self._losing = RecurringFault(LOSSES, 0.0, 0.0)
        self._clipping = RecurringFault(CLIPPED_BLOCKS, CLIPPED_S, CLIPPED_LINGER_S)
        self._clipped_channel: str | None = None
        self._unplugged = self._broken = False
        self._last_state = (False, False, False, 0)

    def start(self) -> None:
        """Start timing the source's silence from now."""
        self._last_sample_at = self._now()

    def pause_clock(self, arrived: float) -> None:
        """Pause the silence clock while the reader handles bytes that came at `arrived`."""
        self._paused_since, self._arrived = time.monotonic(), arrived

    def resume_clock(self) -> None:
        """Resume the silence clock. A long pause also restarts the rate measurement."""
        now = time.monotonic()
        if now - (self._paused_since or now) > STEP_S:
            self.meter.restart()
        self._paused_s, self._paused_since, self._arrived = now - self._now(), None, None

    def _now(self) -> float:
        return (self._paused_since or time.monotonic()) - self._paused_s

    def mark_down(self, why: str, unplugged: bool = False) -> None:
        """Note that the connection is down. Being `unplugged` while open is a problem at once."""
        self.outage, self._broken = why, self.counters["samples"] > 0
        if unplugged and not self._unplugged:
            self._unplugged = True
            self._problems_changed(self.name)

    def mark_up(self) -> None:
        """Note that the connection is open."""
        self.counters["reopenings"] += self.outage is not None
        self.outage = None

    def take(self, decoded: Iterable[DecodedSamples | RejectedInput]) -> None:
        """Deliver a decoder's samples as blocks, and count the input that it rejected."""
        for item in decoded:
            if isinstance(item, RejectedInput):
                self.counters["ignored" if item.ignored else "refused"] += item.times
                if not item.ignored or not self.last_rejection:
                    self.last_rejection = item.reason
            elif self.assembler:
                self.assembler.add(item)
            elif placed := item if item.time is None else self._stamps.place(item):
                self._accept(placed)
            else:
                self.counters["ignored"] += 1

    def repeat_if_due(self) -> None:
        """Deliver the values of a source that is sent on change again, while they hold."""
        if not self.on_change or self.outage:
            self._is_repeating = False
            return
        with self._holding:
            period_s = 1 / (self.config.rate or REPEAT_HZ)
            if (overdue_s := self._now() - self._last_sample_at - period_s) < 0:
                self._is_repeating = True
                return
            held = self.last_values.sample()
            # The first change may take long.
            self._is_repeating = held is not None or not self.counters["samples"]
            if self._is_repeating:
                self._last_sample_at = self._now() - overdue_s % period_s
            if held is not None:
                self._deliver(Block(self.name, self._scaling.scale(held)))

    @property
    def late_s(self) -> float:
        """How late its messages come by their time stamps, if by more than a silence may last."""
        is_late = self._stamps.late_s > self._silence_timeout and not self.on_change
        return self._stamps.late_s if is_late and not self._is_silent(self._now()) else 0.0

    def _is_silent(self, now: float) -> bool:
        """Tell whether it has sent nothing for too long.

        A backlog is not the sender's fault, and neither is a held value that is repeated late.
        """
        overdue_s = now - self._last_sample_at - self._silence_timeout
        return overdue_s > 0 and not self._is_repeating and overdue_s > self.link_delay_s()

    def expect_bursts(self, length: BurstLength | None) -> None:
        """Take the length of a burst from a bundle, unless the site file gives it."""
        if self.assembler:
            given = self.config.burst_samples
            self.assembler.length = BurstLength(given, given) if given else length

    def stop(self) -> None:
        """Deliver nothing more. Call it once the reader has stopped."""
        if self.assembler:
            self.assembler.discard()

    def _accept(self, decoded: DecodedSamples) -> None:
        now, size, counters = self._now(), len(decoded.raw), self.counters
        absent = self._unplugged or self._is_silent(now)
        resumed = self._broken or (absent and counters["samples"] > 0)
        samples = self._scaling.scale(decoded.raw)
        if clipped := self._scaling.clipped_channel(decoded.raw, samples):
            self._clipped_channel = clipped
        saturated = decoded.saturated or clipped is not None
        counters["samples"] += size
        counters["lost"] += decoded.lost
        counters["gaps"] += decoded.gap
        if decoded.restarted:
            counters["restarts"] += 1
            self._restarted_at = now
        if resumed or decoded.restarted:
            self.meter.restart()
        if self.link_delay_s() > BEHIND_S:
            self.meter.forget()
        if bursts := bool(self.config.burst_every):
            self._track_bursts(size, saturated)
        else:
            if decoded.time and decoded.gap:
                self.meter.restart()
            ended = decoded.time and decoded.time + size / (self.config.rate or math.inf)
            self.meter.count(ended or self._arrived or time.monotonic(), size + decoded.lost)
            self._track_loss_and_clipping(decoded, saturated)
        self._silences += resumed and not self._broken
        self._broken = False
        if size or bursts:
            self._last_sample_at, self.last_rejection, self._unplugged = now, None, False
        state = self._is_losing, self._clipping.active, self.meter.wrong, counters["restarts"]
        if state != self._last_state or absent:
            self._last_state = state
            self._problems_changed(self.name)
        # An index or a time stamp proves that nothing is missing, however long they took.
        broken = (
            decoded.gap
            or decoded.restarted
            or (resumed and not (self._has_sample_index or decoded.time))
        )
        block = Block(self.name, samples, decoded.lost, broken or bursts, saturated, decoded.time)
        if not self.on_change:
            self._deliver(block)
            return
        with self._holding:
            if self._keeps_last_row and size:
                self.last_values.put(dict(enumerate(decoded.raw[-1].tolist())))
            self._deliver(block)

    @property
    def _is_losing(self) -> bool:
        return self._losing.active or self._lost_bursts >= LOST_BURSTS

    def _track_bursts(self, size: int, saturated: bool) -> None:
        """Count incomplete and clipped bursts. Each whole one counts as a second of a stream."""
        self._lost_bursts = 0 if size else self._lost_bursts + 1
        self._stream_s += bool(size)
        if saturated:
            self._clipping.record(self._stream_s, self._stream_s, CLIPPED_WITHIN_S)
        self._clipping.advance(self._stream_s)

    def _track_loss_and_clipping(self, decoded: DecodedSamples, saturated: bool) -> None:
        rate = self.config.rate or self.meter.measured or max(len(decoded.raw), 1)
        start = self._stream_s
        end = self._stream_s = start + len(decoded.raw) / rate
        if decoded.gap:
            within_s = min(LOSS_WITHIN_FACTOR * decoded.lost / rate, MAX_LOSS_WITHIN_S)
            self._losing.record(start, start, max(LOSS_WITHIN_S, within_s))
        if saturated:
            self._clipping.record(start, end, CLIPPED_WITHIN_S)
        self._losing.advance(end)
        self._clipping.advance(end)

    def problems(self) -> list[SourceProblem]:
        """Return the source's current problems; none if it is healthy."""
        now, name, config = self._now(), self.name, self.config
        silent = self._is_silent(now)
        if self._unplugged or (silent and self.outage and config.can_block):
            return [
                SourceProblem("unplugged", f"{name} is unplugged: {self.outage or 'no data yet'}")
            ]
        if silent:
            why = self.outage or (self.last_rejection and f"it sends {self.last_rejection}")
            if not why and self.on_change and self.counters["samples"]:
                why = self._why_unconfirmed()
            text = f"{name} has sent no samples for {config.silence_timeout:g} s"
            hint = BURSTS_HINT * (self._silences >= 2 and not config.burst_every)
            return [SourceProblem("silent", f"{text}: {why}" if why else text + hint)]
        found = [
            SourceProblem("stale", f"{name} has no {channel}: {why}", channel)
            for channel in config.channels
            if (why := self.channel_problems.get(channel))
        ][:1]
        for index in [] if found else self.last_values.stale()[:1]:
            channel = config.channels[index]
            text = f"{name} has sent no {channel} for {config.hold_s:g} s"
            text = f"{name} has no {channel}: {self._why_unconfirmed()}" if self.on_change else text
            found.append(SourceProblem("stale", text, channel))
        if now - self._restarted_at < RESTARTED_S:
            found.append(SourceProblem("restarted", f"{name} has restarted"))
        if self._is_losing:
            lost, gaps = self.counters["lost"], self.counters["gaps"]
            extent = f"{lost} so far, in {gaps} gaps" if lost else f"{gaps} gaps of unknown size"
            if config.burst_every:
                extent = f"its last {self._lost_bursts} bursts were incomplete"
            found.append(SourceProblem("losing", f"{name} is losing samples: {extent}"))
        if self.meter.wrong:
            seen = f"{self.meter.measured:.5g} samples a second, not the rate of {config.rate:g}"
            hint = BURSTS_HINT * (2 * (self.meter.measured or 0) < (config.rate or 0))
            found.append(SourceProblem("wrong-rate", f"{name} sends about {seen}{hint}"))
        if self._clipping.active:
            text = f"{name} is clipped at the end of its range"
            where = f" on {self._clipped_channel}" if self._clipped_channel else ""
            found.append(SourceProblem("clipped", text + where, self._clipped_channel))
        return found

    def _why_unconfirmed(self) -> str:
        config = self.config
        assert isinstance(config, MqttSource)
        if self.last_values.in_doubt:
            why = "a change may have been missed, and the value has not come again"
            remedy = "have the sender retain its messages"
        else:
            why = f"nothing has confirmed the last value for {format_duration(config.hold_s)}"
            remedy = 'if the sender is well, give its "alive_topic", or raise "hold_for"'
        if config.format == "sparkplug":
            remedy = "check that its edge node runs, and that judder may ask it for a rebirth"
        return f"{why}; {remedy}"


class DecodingMonitor(SourceMonitor):
    """A source monitor that also holds the decoder for the source's wire format."""

    def __init__(
        self,
        name: str,
        config: PushSource,
        deliver: Callable[[Block], None],
        on_change: Callable[[str], None],
        samples_needed: Callable[[str], int] = lambda name: 0,
    ) -> None:
        super().__init__(name, config, deliver, on_change)
        self._samples_needed = samples_needed
        if config.burst_every:
            self.assembler = BurstAssembler(config, self._accept)
            self.expect_bursts(None)
        fields = config.fields or config.channels
        layout = _binary_layout(config)
        self.unread: deque[bytes] = deque(maxlen=UNREAD_KEPT)  # the input, until some is read
        self.decoder: Decoder
        if config.format == "frames":
            self.decoder = FrameDecoder(len(config.channels), config.stream)
        elif config.format == "lines":
            self.decoder = LineDecoder(fields, config.tag, config.columns, config.conditions)
        elif isinstance(config, MqttSource) and config.format == "sparkplug":
            from judder.firmware_bridge.protocols.sparkplug import SparkplugDecoder

            self.decoder = SparkplugDecoder(fields, config.sparkplug_address[2], self.last_values)
        elif layout and config.format == "binary":
            self.decoder = BinaryDecoder(layout)
        else:
            topics = config.per_channel(config.topic) if isinstance(config, MqttSource) else ()
            wait_for_all = config.rate is not None and not self.on_change
            self.decoder = JsonDecoder(
                fields, topics, self.last_values, wait_for_all, config.time_field, layout,
                config.conditions,
            )  # fmt: skip
        self._keeps_last_row &= isinstance(self.decoder, LineDecoder | BinaryDecoder)

    def note_input(self, data: bytes) -> None:
        """Keep the latest input for as long as none could be read, for `judder check` to show."""
        if not self.counters["samples"]:
            self.unread.append(data)
            while sum(map(len, self.unread)) > UNREAD_BYTES:
                self.unread.popleft()
        elif self.unread:
            self.unread.clear()

    def records_needed(self) -> int:
        """Return the fewest frames or lines that can bring the samples that are needed next."""
        if self.config.check_rate and self.meter.is_starting_off:
            return 0  # its rate is measured sooner from many small reads
        return self._records_for(self._samples_needed(self.name))

    def records_within(self, seconds: float) -> int:
        return self._records_for(seconds * (self.config.rate or 0))

    def _records_for(self, samples: float) -> int:
        if isinstance(self.decoder, FrameDecoder) and self.decoder.most_rows:
            return math.ceil(samples / self.decoder.most_rows)
        return math.ceil(samples) if isinstance(self.decoder, LineDecoder) else 0

    @property
    def bytes_per_s(self) -> float:
        """Its traffic on a serial port, or 0 if that is not known or is not steady."""
        samples, rate = self.counters["samples"], self.config.rate
        steady = samples and rate and not self.config.burst_every
        return self.received_bytes / samples * (rate or 0) if steady else 0.0


def _binary_layout(config: PushSource) -> BinaryLayout | None:
    if not (config.sample_type and config.byte_order):
        return None
    return BinaryLayout(
        config.per_channel(config.sample_type), config.byte_order, config.encoding,
        config.byte_offsets, config.header_bytes, config.sample_bytes,
    )  # fmt: skip
