"""Many slow assets share threads and a session, and judge rows in batches that delay no alarm."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from judder.edge.daemon.asset import point_runner
from judder.edge.daemon.site import AssetConfig, DeviceConfig, Site
from judder.edge.daemon.watchers.limits import watcher
from judder.edge.diagnosis.machine_settings import Limit
from judder.edge.dsp.signals import Signals
from judder.edge.learning.quarantine import DEVICE_BYTES, Quarantine
from judder.firmware_bridge.block import Block
from judder.firmware_bridge.config import MqttSource
from tests.support.broker import until
from tests.support.daemon import Plant
from tests.support.reporter_probe import ReporterProbe

ASSETS = 60


def test_each_of_many_assets_gets_its_own_rows_and_none_has_a_thread(tmp_path, broker):
    with Plant(tmp_path, broker) as plant:
        source = {"type": "mqtt", "topic": "plant/{name}/+", "format": "json", "channels": ["heat"]}
        oven = {"sources": {"plc": source | {"stale_after": 600}}}
        oven["limits"] = [{"signal": "heat", "above": 90, "raise_after": 1}]
        assets = {f"oven{number}": {"template": "oven"} for number in range(ASSETS)}
        plant.site |= {"templates": {"oven": oven}, "sources": {}, "assets": assets}
        plant.site["mqtt"] |= {"acknowledge": True}
        plant.start()
        for number, name in enumerate(assets):
            plant.client.publish(f"plant/{name}/a", {"heat": 95 if number == 41 else 20})
        alarm = plant.client.wait("/alarm", event="raised")
        plant.client.publish(
            "judder/line3/oven41/ack", {"schema": 1, "alarm_id": alarm["alarm_id"]}
        )
        plant.client.wait("/oven41/alarm", event="acknowledged")
        until(lambda: len(plant.client.on("/score")) == ASSETS, "each asset's row")
        assert {event["asset"] for event in plant.events()} == {"oven41"}
        assert psutil.Process(plant.process.pid).num_threads() < ASSETS / 2


@pytest.mark.parametrize("onset", [20, 21, 22])
def test_slow_rows_wait_for_each_other_but_never_past_an_alarm(tmp_path, monkeypatch, onset):
    monkeypatch.setattr(point_runner, "ASSETS_A_SECOND", 1e-3)
    site = Site(
        device=DeviceConfig(id="line3", state_dir=str(tmp_path)),
        sources={"plc": MqttSource(topic="plc", format="json", channels=("heat",), rate=1)},
        assets={"pump": AssetConfig(sources=("plc",), limits=(Limit(signal="heat", above=90),))},
    )
    asset = (probe := ReporterProbe(tmp_path)).build_asset(site)
    (point,), sizes, heard_at = asset.points, [], []
    point.expect_batch()
    for row in range(40):
        asset.inbox.put(Block("plc", np.array([[95.0 if onset <= row < onset + 7 else 20.0]])))
        if point.queue.is_due:
            asset._process(batch := asset.inbox.take())
            sizes.append(batch.size)
            heard_at += [row] * (len(probe.events) - len(heard_at))
    assert heard_at == [event.sample for event in probe.events] == [onset + 2, onset + 11]
    assert sizes[1:6] == [3] * 5
    times = [payload["time"] for topic, payload in probe.published if topic == "pump/score"]
    assert len(set(times[3:6])) == 3


def test_a_silent_source_is_found_though_the_assets_are_checked_in_turns(tmp_path, broker):
    with Plant(tmp_path, broker) as plant:
        source = {"type": "mqtt", "topic": "plant/{name}", "format": "json", "channels": ["heat"]}
        oven = {"sources": {"plc": source | {"stale_after": 1}}}
        oven["limits"] = [{"signal": "heat", "above": 90}]
        assets = {f"oven{number}": {"template": "oven"} for number in range(5)}
        plant.site |= {"templates": {"oven": oven}, "sources": {}, "assets": assets}
        plant.start(before="from judder.edge.daemon import main; main.CHECKS_A_TICK = 2")
        for name in assets:
            plant.client.wait(f"/{name}/alarm", event="raised", cause="silent")


def test_only_the_learners_of_a_very_large_device_keep_fewer_waiting_rows():
    signals, sizes = Signals(("heat",), ("heat",), rate=1.0), []
    for learners in (1, 500, 4000):
        quarantine = Quarantine(signals, learners)
        rows = np.zeros(200_000, quarantine.type)
        rows["place"] = np.arange(len(rows))
        for part in np.split(rows, 100):
            quarantine.add(part)
            quarantine.trim(0)
        sizes.append(quarantine.table.nbytes)
        assert np.ptp(quarantine.table["place"]) > 0.9 * len(rows)
    assert sizes[2] <= DEVICE_BYTES / 4000 < sizes[0] / 4
    assert sizes[1] == sizes[0]


def test_a_limit_on_a_second_source_is_read_once_a_second_while_rows_wait_or_fail(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(point_runner, "ASSETS_A_SECOND", 1e-3)
    monkeypatch.setattr(watcher, "time", clock := SimpleNamespace(monotonic=lambda: clock.now))
    clock.now, limit = 0, Limit(signal="oil", above=90, raise_after="20s", clear_after="20s")
    site = Site(
        device=DeviceConfig(id="line3", state_dir=str(tmp_path)),
        sources={
            name: MqttSource(topic=name, format="json", channels=(name,), rate=1)
            for name in ("heat", "oil")
        },
        assets={"pump": AssetConfig(sources=("heat", "oil"), limits=(limit,))},
    )
    asset = (probe := ReporterProbe(tmp_path)).build_asset(site)
    (point,), heard_at = asset.points, []
    point.expect_batch()
    asset.inbox.put(Block("oil", np.array([[95.0]])))
    monkeypatch.setattr(asset.inbox, "call", lambda task: task())
    for clock.now in np.arange(0.5, 60, 0.5):
        if clock.now <= 30 and clock.now % 1 == 0:
            asset.inbox.put(Block("heat", np.array([[20.0]])))
        elif clock.now == 30.5:  # the pacing source falls silent
            asset.inbox.put(Block("oil", np.array([[20.0]])))
        asset.read_held_limits()
        if point.queue.is_due:
            asset._process(asset.inbox.take())
        heard_at += [clock.now] * (len(probe.events) - len(heard_at))
    assert [event.event for event in probe.events] == ["raised", "cleared"]
    assert heard_at[0] == 20 and 50 <= heard_at[1] <= 54


def test_each_asset_gets_its_turn_to_learn_though_the_others_are_always_due(tmp_path, broker):
    always_due = """
import sys, time
from judder.edge.daemon.feedback import requests
requests.due_lessons = lambda asset: [asset]
requests.learn_due_lessons = lambda asset, *_: (
    time.sleep(0.1), print(asset.name, "has had its turn", file=sys.stderr)
)
"""
    with Plant(tmp_path, broker) as plant:
        source = {"type": "mqtt", "topic": "plant/{name}", "format": "json", "channels": ["heat"]}
        oven = {"sources": {"plc": source}, "learn": True}
        assets = {f"oven{number}": {"template": "oven"} for number in range(5)}
        plant.site |= {"templates": {"oven": oven}, "sources": {}, "assets": assets}
        plant.start(before=always_due)
        until(lambda: all(f"{name} has had" in plant.log for name in assets), "every turn")
        assert plant.stop() == 0
