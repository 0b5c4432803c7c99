import inspect

import numpy as np
import pytest

from judder.firmware_bridge.health.source_monitor import SourceMonitor
from judder.firmware_bridge.protocols.decoder import DecodedSamples
from judder.firmware_bridge.protocols.last_values import LastValues
from tests.support.sources import AXES, source

RATE = 2000


class ClockedMonitor:
    """Feeds a source monitor on a clock that the test moves."""

    def __init__(self, monkeypatch, **config):
        self.now, self.blocks, self.seen, self.first = 1000.0, [], set(), None
        monkeypatch.setattr(inspect.getmodule(SourceMonitor), "time", self)
        table = {"type": "serial", "port": "p", "channels": AXES, "rate": RATE, **config}
        self.monitor = SourceMonitor("v", source(**table), self.blocks.append, self._changed)

    def monotonic(self):
        return self.now

    def _changed(self, _name):
        self.seen |= set(self.causes)
        self.first = self.first or self.now - 1000

    @property
    def causes(self):
        return [problem.cause for problem in self.monitor.problems()]

    def send(self, seconds, size=20, speed=1.0, value=0, **marks):
        for _ in range(max(round(seconds * RATE / size), 1)):
            self.now += size / RATE / speed
            self.monitor.take([DecodedSamples(np.int16([[0, 0, value]] * size), **marks)])


@pytest.fixture
def make_monitor(monkeypatch):
    return lambda **config: ClockedMonitor(monkeypatch, **config)


@pytest.mark.parametrize("speed", [0.94, 1.0, 1.06])
@pytest.mark.parametrize("longest", [0.02, 0.3, 1.5])
def test_a_clock_a_few_percent_off_and_bursts_are_no_fault(make_monitor, speed, longest):
    live, random = make_monitor(), np.random.default_rng(0)
    while live.now < 1120:
        size = 40 * int(random.uniform(0, longest) * RATE / 40 + 1)
        live.now += size / RATE / speed
        live.send(size / RATE, size=40, speed=1000)
    assert live.seen == set()


def test_a_stall_and_the_rush_after_it_are_no_fault(make_monitor):
    live = make_monitor()
    for stall in (0.7, 2, 4):
        live.send(8)
        live.now += stall
        live.send(stall, speed=20)
    assert live.seen == set()


@pytest.mark.parametrize(("speed", "within"), [(2, 2.5), (0.5, 2.5), (1.15, 8), (0.85, 8)])
def test_a_wrong_rate_is_named_and_clears(make_monitor, speed, within):
    live = make_monitor()
    live.send(1.2 * speed, speed=speed)
    assert live.monitor.meter.suspect
    live.send(20, speed=speed)
    (problem,) = live.monitor.problems()
    assert (problem.cause, live.first < within) == ("wrong-rate", True)
    assert f"about {RATE * speed:.0f} samples a second" in problem.text
    live.send(8)
    assert live.causes == []


def test_a_reader_that_is_held_up_again_and_again_is_no_wrong_rate(make_monitor):
    live = make_monitor()
    for _ in range(20):
        live.monitor.pause_clock(live.now)
        live.send(0.5, size=1000, speed=0.5)
        live.monitor.resume_clock()
    assert live.seen == set()


def test_a_replay_may_run_at_any_rate(make_monitor):
    live = make_monitor(check_rate=False)
    live.send(60, speed=10)
    assert live.seen == set()


def test_a_stray_loss_is_counted_and_steady_loss_is_a_problem(make_monitor):
    live = make_monitor()
    for _ in range(8):
        live.send(5)
        live.send(0, lost=20, gap=True)
    assert (live.seen, live.monitor.counters["lost"], live.blocks[-1].broken) == (set(), 160, True)
    for _ in range(5):
        live.send(0.5)
        live.send(0, lost=20, gap=True)
    assert live.causes == ["losing"]
    live.send(3)
    assert (live.causes, live.seen) == ([], {"losing"})


@pytest.mark.parametrize(
    ("config", "clipped", "channel"),
    [
        ({}, {"saturated": True}, None),
        ({}, {"value": -32768}, "az"),
        ({"scale": 0.0039, "range": 16}, {"value": 4095}, "az"),
        ({"range": [9, 9, 2]}, {"value": -2}, "az"),
    ],
)
def test_lasting_clipping_is_a_problem_and_a_knock_is_not(make_monitor, config, clipped, channel):
    live = make_monitor(**config)
    for _ in range(5):
        live.send(0.3, **clipped)
        live.send(2, value=1)
    assert live.seen == set()
    live.send(2.5, **clipped)
    assert [(t.cause, t.channel) for t in live.monitor.problems()] == [("clipped", channel)]
    assert live.blocks[-1].saturated
    live.send(4)
    assert live.causes == []


def test_a_restart_shows_for_a_while(make_monitor):
    live = make_monitor()
    live.send(1)
    live.send(0, restarted=True)
    assert (live.causes, live.blocks[-1].broken) == (["restarted"], True)
    live.send(6)
    assert live.causes == []


@pytest.mark.parametrize(("rate", "limit_s"), [(RATE, 5), (None, 5), (0.1, 30)])
def test_a_slow_source_may_be_quiet_for_longer(make_monitor, rate, limit_s):
    live = make_monitor(rate=rate)
    live.now += limit_s - 0.1
    assert live.causes == []
    live.now += 0.2
    assert live.causes == ["silent"]


@pytest.mark.parametrize(("format", "broken"), [("frames", False), ("lines", True)])
def test_a_silence_breaks_a_stream_that_has_no_index(make_monitor, format, broken):
    live = make_monitor(format=format)
    live.send(1)
    live.now += 60
    live.send(0)
    assert live.blocks[-1].broken == broken
    live.send(10)
    assert live.seen == set()


def test_a_held_value_is_no_silence_however_late_it_is_repeated(monkeypatch):
    clock = ClockedMonitor(monkeypatch)
    monkeypatch.setattr(inspect.getmodule(LastValues), "time", clock)
    keys = {"on_change": True, "stale_after": 1.5, "hold_for": 10}
    config = source(type="mqtt", topic="t", channels=["rpm"], **keys)
    clock.monitor = monitor = SourceMonitor("d", config, clock.blocks.append)
    clock.now += 3
    assert clock.causes == ["silent"]  # as for `judder record`, which leaves repeats to the daemon
    for _ in range(2):
        monitor.take([DecodedSamples(np.array([[1500.0]]))])
        monitor.repeat_if_due()
        for _ in range(3):
            clock.now += 3
            assert clock.causes == []
            monitor.repeat_if_due()
        clock.now += 3
        monitor.repeat_if_due()
        assert clock.causes == ["silent"]
    assert [block.broken for block in clock.blocks] == [False] * 4 + [True] + [False] * 3
