"""Between the wire and the watchers: nothing depends on the cuts, and overload is counted."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from judder.edge.backends.cpu import CpuBackend
from judder.edge.daemon.asset import sample_queue
from judder.edge.daemon.asset.inbox import Inbox
from judder.edge.daemon.site import AssetConfig, DeviceConfig, MqttConfig, Site
from judder.edge.pipeline import Pipeline
from judder.firmware_bridge.block import Block
from judder.firmware_bridge.config import SerialSource, SourceSettings
from judder.firmware_bridge.health.source_monitor import DecodingMonitor
from judder.firmware_bridge.protocols import frames
from tests.support.broker import PATIENCE, until
from tests.support.daemon import CHANNELS, RATE, counts, pump_bundle
from tests.support.reporter_probe import ReporterProbe

SAMPLES = np.vstack([counts(15), counts(10, fault=1)])
SOURCE = SerialSource(port="none", channels=CHANNELS, rate=RATE, scale=0.001, check_rate=False)


def build_asset(folder, score_interval, **settings):
    pump_bundle().save(folder / "pump.judder")
    site = Site(
        device=DeviceConfig(id="line3", state_dir=str(folder), backend="cpu"),
        mqtt=MqttConfig(score_interval=score_interval),
        sources={"sensor": SOURCE},
        assets={"pump": AssetConfig(sources=("sensor",), **settings)},
    )
    return (probe := ReporterProbe(folder)).build_asset(site), probe


@given(st.integers(1, 700), st.lists(st.integers(0, 22_000), max_size=60), st.integers(0, 60))
def test_scores_do_not_depend_on_how_the_bytes_were_cut(tmp_path_factory, size, cuts, head_start):
    (asset, probe), bundle = build_asset(tmp_path_factory.mktemp("site"), 0), pump_bundle()
    monitor = DecodingMonitor("sensor", SOURCE, asset.inbox.put, lambda name: None)
    wire = b"".join(
        frames.encode_for_serial(frames.encode(SAMPLES[at : at + size], at))
        for at in range(0, len(SAMPLES), size)
    )
    edges = [0, *sorted(cuts), len(wire) + 22_000]
    for number in range(len(edges) - 1):
        if number == min(head_start, len(edges) - 2):
            asset.start()
        monitor.take(monitor.decoder.feed(wire[edges[number] : edges[number + 1]]))
    asset.inbox.close()
    asset.join(PATIENCE)

    whole = dict(zip(CHANNELS, SAMPLES.T.astype(np.float32) * 0.001, strict=True))
    wanted = Pipeline(bundle, CpuBackend(bundle.graph)).push(whole)
    scores = [payload for topic, payload in probe.published if topic == "pump/score"]
    assert [score["sample"] for score in scores] == [decision.sample for decision in wanted]
    assert [s["score"] for s in scores] == pytest.approx([d.score for d in wanted], rel=1e-3)
    assert [event.sample for event in probe.events] == [d.sample for d in wanted if d.event]
    probe.close()


@pytest.mark.parametrize("healthy_hops", [30, 33, 36, 39])
def test_a_reader_gathers_while_a_batch_is_judged_but_never_past_an_alarm(tmp_path, healthy_hops):
    asset, probe = build_asset(tmp_path, 1, raise_after="2.5s")
    samples = 0.001 * np.vstack([counts(healthy_hops), counts(120, fault=1)])
    (point,), reads = asset.points, []
    point.expect_batch()
    while not probe.events:
        queue = point.queue
        asset.inbox.put(Block("sensor", samples[queue.position :][: queue.samples_wanted]))
        batch = asset.inbox.take()
        reads.append((queue.position, queue.samples_wanted))
        asset._process(batch)
    assert max(position + more for position, more in reads) == probe.events[0].sample + 1
    assert reads[1][1] > RATE / 5
    probe.close()


SENSOR = {"sensor": SourceSettings(channels=("x",), rate=1000)}
DRIVE = {"drive": SourceSettings(channels=("rpm",))}


def inbox_of(sources, capacity, backpressure):
    inputs = {name: source.channels for name, source in sources.items()}
    (inbox := Inbox(sources)).add_point(inputs, capacity, backpressure)
    return inbox


def block(size):
    return Block("sensor", np.ones((size, 1), np.float32))


def test_a_reader_gathers_more_the_later_a_batch_is_and_not_for_a_burst(monkeypatch):
    inbox, now = inbox_of(SENSOR, capacity=1 << 20, backpressure=True), 0.0
    (queue,), wanted = inbox.queues, []
    monkeypatch.setattr(sample_queue, "time", SimpleNamespace(monotonic=lambda: now))
    queue.expect(100)
    for now, size in ((0, 60), (0, 40), (0.01, 5000), (0.6, 10), (9, 10)):  # noqa: B007
        inbox.put(block(size))
        wanted.append(queue.samples_wanted)
    assert wanted == [40, 0, 0, 250, 1000]


def test_the_time_that_a_slow_batch_is_given_to_gather_is_no_lateness():
    patient, prompt = (inbox_of(SENSOR, capacity=5000, backpressure=True) for _ in range(2))
    patient.queues[0].expect(100, patience_s=PATIENCE)
    for inbox in (patient, prompt):
        inbox.put(block(10))
    assert patient.waiting_s == 0 < prompt.waiting_s


def test_a_reader_that_can_wait_loses_nothing():
    inbox = inbox_of(SENSOR, capacity=5000, backpressure=True)
    reader = threading.Thread(
        target=lambda: [inbox.put(block(1000)) for _ in range(20)], daemon=True
    )
    reader.start()
    until(lambda: inbox.overloads)
    taken = 0
    while taken < 20_000:
        batch = until(inbox.take)
        assert (batch.first, batch.broken) == (taken, taken == 0)
        taken += batch.size
    reader.join()
    assert inbox.dropped == 0


def test_a_reader_that_cannot_wait_leaves_a_counted_gap():
    inbox = inbox_of(SENSOR, capacity=5000, backpressure=False)
    for _ in range(5):
        inbox.put(block(1000))
    assert (inbox.take().size, inbox.dropped) == (2000, 3000)
    inbox.put(block(10))
    after = inbox.take()
    assert (after.first, after.broken) == (5000, True)


def test_samples_keep_the_held_value_of_their_arrival_and_a_stale_one_is_not_used_again():
    inbox = inbox_of(SENSOR | DRIVE, capacity=1 << 20, backpressure=True)
    steps = [
        lambda: None,
        lambda: inbox.put(Block("drive", np.array([[1.0], [2.0]]))),
        lambda: inbox.queues[0].set_untrusted(frozenset({"rpm"})),
        lambda: inbox.queues[0].set_untrusted(frozenset()),
        lambda: inbox.put(Block("drive", np.array([[3.0]]))),
    ]
    for step in steps:
        step()
        inbox.put(block(10))
    held = [inbox.take().columns["rpm"] for _ in steps]
    np.testing.assert_equal(held, [np.nan, 2, np.nan, np.nan, 3])


def test_all_the_pieces_that_wait_are_judged_once_the_stream_has_paused(monkeypatch):
    monkeypatch.setattr(sample_queue, "PAUSE_S", -1)
    inbox = inbox_of(SENSOR | DRIVE, capacity=1 << 20, backpressure=True)
    (queue,), sizes = inbox.queues, []
    queue.expect(1000)
    for rpm in range(5):
        inbox.put(Block("drive", np.array([[float(rpm)]])))
        inbox.put(block(10))
    assert not queue.is_due
    inbox.release_if_waiting()
    while queue.is_due:
        sizes.append(inbox.take().size)
        queue.expect(1000)
    inbox.put(block(10))
    assert sizes == [10] * 5 and not queue.is_due
