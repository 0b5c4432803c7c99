"""Whatever makes an asset late is told in the status, and in time by an `unwatched` alarm."""

import select
import signal
import socket
import threading
import time
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

from judder.edge.daemon.system import stalls
from tests.support.broker import until
from tests.support.daemon import Plant, counts, pump_bundle
from tests.support.reporter_probe import ReporterProbe

SOONER = """
from judder.edge.daemon import lateness, main
from judder.firmware_bridge.transports import mqtt_delay
lateness.LATE_S, lateness.CALM_S, main.TICK_S = 0.5, 0.3, 0.05
mqtt_delay.OFTEN_S = mqtt_delay.SELDOM_S = 0.05
"""
STALLING_MODEL = """
import os, time
from judder.edge.pipeline import Pipeline
def push_rows(self, rows, push=Pipeline.push_rows):
    while self.latch.delays.raise_after == 7 and os.path.exists(os.environ["STALL"]):
        time.sleep(0.02)
    return push(self, rows)
Pipeline.push_rows = push_rows
"""


@contextmanager
def link(port, is_open):
    """Yield a port that leads to the broker, which can send through it only while it is open."""
    server = socket.create_server(("127.0.0.1", 0))

    def carry():
        with (
            suppress(OSError),
            server.accept()[0] as device,
            socket.create_connection(("127.0.0.1", port)) as broker,
        ):
            while True:
                for ready in select.select([device, broker][: 1 + is_open()], [], [], 0.02)[0]:
                    if not (data := ready.recv(65536)):
                        return
                    (broker if ready is device else device).sendall(data)

    threading.Thread(target=carry, daemon=True).start()
    with closing(server):
        yield server.getsockname()[1]


def tank_plant(folder, broker, **source):
    plant = Plant(folder, broker)
    plant.site["sources"] = {
        "plc": {"type": "mqtt", "topic": "plc", "format": "json", "channels": ["level"]} | source
    }
    limit = {"signal": "level", "above": 9}
    plant.site["assets"] = {"tank": {"sources": ["plc"], "limits": [limit], "unwatched_after": 1}}
    return plant


@contextmanager
def sending(plant, make_message):
    stop = threading.Event()

    def send():
        while not stop.wait(0.02):
            plant.client.publish("plc", make_message())

    (sender := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        stop.set()
        sender.join()


def test_a_backlog_at_the_broker_is_told_and_is_not_blamed_on_the_sensor(tmp_path, broker):
    flowing = threading.Event()
    flowing.set()
    with (
        link(broker.port, flowing.is_set) as port,
        tank_plant(tmp_path, broker, stale_after=1.5) as plant,
        sending(plant, lambda: {"level": 1}),
    ):
        plant.site["mqtt"] |= {"port": port, "score_interval": 1000}
        plant.start(before=SOONER)
        plant.client.wait("/score")
        flowing.clear()
        assert plant.problem("judged late").startswith("tank: judged late, since messages queue")
        assert plant.status()["assets"]["tank"]["late_seconds"] >= 1
        plant.client.wait("/alarm", kind="unwatched", cause="late", event="raised")
        flowing.set()
        plant.client.wait("/alarm", cause="late", event="cleared")
        assert plant.status(lambda s: not s["problems"])["assets"]["tank"]["late_seconds"] == 0
        assert not plant.events(kind="sensor")


def test_stamps_that_fall_behind_are_told_but_a_clock_that_is_only_off_is_not(tmp_path, broker):
    clock = {"stamp": 1.7e9, "at": time.monotonic(), "pace": 1}

    def message():
        now = time.monotonic()
        clock.update(stamp=clock["stamp"] + clock["pace"] * (now - clock["at"]), at=now)
        return {"level": 1, "t": clock["stamp"]}

    with (
        tank_plant(tmp_path, broker, time_field="t", stale_after=1) as plant,
        sending(plant, message),
    ):
        plant.start(before=SOONER)
        until(lambda: len(plant.scores("tank")) > 10)
        assert not plant.status()["problems"]
        clock["pace"] = 0.01
        assert "time stamps" in plant.client.wait("/alarm", cause="late")["text"]
        clock["pace"] = 5
        plant.client.wait("/alarm", cause="late", event="cleared")


def test_a_stalled_model_is_told_and_holds_up_no_other_asset(tmp_path, broker):
    with Plant(tmp_path, broker, pump_bundle()) as plant:
        fan = plant.add_asset("fan", "fan", pump_bundle())
        plant.asset |= {"raise_after": 7, "unwatched_after": "0.5s"}
        (stall := tmp_path / "stall").touch()
        plant.start(before=SOONER + STALLING_MODEL, STALL=str(stall))
        plant.board.send(counts(10))
        assert "faster than" in plant.client.wait("/pump/alarm", cause="late")["text"]
        fan.send(counts(20, fault=1))
        plant.client.wait("/fan/alarm", kind="anomaly")
        stall.unlink()
        plant.client.wait("/pump/alarm", cause="late", event="cleared")


def test_a_daemon_that_stood_still_says_so_and_blames_no_sensor(tmp_path, broker):
    slow_reader = """
from judder.firmware_bridge.transports.mqtt_connection import MqttConnection
import time
def pass_on(*arguments, pass_on=MqttConnection._pass_on, last=[0]):
    time.sleep(0.1 * (time.monotonic() - last[0] > 2))  # so that the main thread wakes first
    last[0] = time.monotonic()
    pass_on(*arguments)
MqttConnection._pass_on = pass_on
mqtt_delay.OFTEN_S = 600
"""
    with (
        tank_plant(tmp_path, broker, stale_after=2) as plant,
        sending(plant, lambda: {"level": 1}),
    ):
        plant.start(before=SOONER + slow_reader).client.wait("/score")
        plant.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        plant.process.send_signal(signal.SIGCONT)
        assert "stood still" in plant.client.wait("/alarm", cause="late", event="raised")["text"]
        plant.client.wait("/alarm", cause="late", event="cleared")
        assert not plant.events(kind="sensor")


def test_an_alarm_passes_the_lateness_of_other_assets_but_not_its_own(tmp_path):
    probe = ReporterProbe(tmp_path)
    same = {"time": "", "event": "raised", "severity": "warning", "alarm_id": "a", "text": ""}
    same |= dict.fromkeys(("channel", "sample", "score", "model"), None) | {"top": ()}
    for asset in ("fan", "oven", "pump"):
        probe.outbox.add(asset=asset, kind="unwatched", cause="late", **same)
    probe.outbox.add(asset="pump", kind="limit", cause="above", **same)
    assert [event.seq for event in probe.events] == [3, 4, 1, 2]


def test_a_stall_while_the_readers_catch_up_after_another_is_not_lost(monkeypatch):
    sleeps = iter([20.5, 0.5])
    clock = SimpleNamespace(now=100, monotonic=lambda: clock.now)
    clock.sleep = lambda _: setattr(clock, "now", clock.now + next(sleeps))
    monkeypatch.setattr(stalls, "time", clock)
    meter, found = stalls.StallMeter(), []
    for gap_s in (0, 0.5, 2, 0.5, 0.5):
        clock.now += gap_s
        found.append((meter.tick(), meter.seconds()))
    assert found == [(0, 0), (0, 0), (2, 20), (20.5, 0), (0, 0)]
