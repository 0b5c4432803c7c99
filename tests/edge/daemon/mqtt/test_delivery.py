"""No alarm is lost, whatever happens to the daemon, the broker or the disk."""

import resource
import shutil
import signal
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from judder.edge.daemon.mqtt.payloads import Feedback, timestamp
from tests.support.broker import Broker, until
from tests.support.daemon import Plant, counts, pump_bundle
from tests.support.reporter_probe import ReporterProbe
from tests.support.sources import Embedded

EPISODE = np.vstack([counts(20, fault=1), counts(100)])  # one alarm, raised and cleared
FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("state-*"))


@pytest.fixture(params=[Broker, Embedded], ids=["mosquitto", "amqtt"])
def any_plant(request, tmp_path):
    """A plant on each of two makes of broker."""
    with request.param(tmp_path) as broker, Plant(tmp_path, broker, pump_bundle()) as plant:
        yield plant


def changes(plant):
    return [(event["seq"], event["event"]) for event in plant.events()]


def wait_for_log(plant, words, count=1):
    until(lambda: plant.log.count(words) >= count, f"{words} in the log")


def test_events_outlast_a_dead_broker_and_a_kill_and_come_in_order(any_plant):
    plant = any_plant
    plant.broker.stop()
    plant.start(online=False).board.send(np.vstack([counts(20), EPISODE, EPISODE, EPISODE]))
    wait_for_log(plant, "anomaly cleared", 3)
    plant.stop(signal.SIGKILL)
    plant.broker.start()
    plant.client = plant.broker.client()
    plant.start().feed(np.vstack([counts(20), EPISODE]))
    plant.client.wait("/alarm", 8)
    assert changes(plant) == list(enumerate(["raised", "cleared"] * 4, 1))
    assert len({event["alarm_id"] for event in plant.events()}) == 4


def test_a_kill_does_not_bring_back_an_alarm_that_had_cleared(plant):
    plant.start().feed(counts(20, fault=1))
    plant.feed(counts(100))
    plant.client.wait("/alarm", event="cleared")
    plant.stop(signal.SIGKILL)
    plant.start().feed(counts(20))
    assert max(score["score"] for score in plant.scores()[-19:]) < 1


def test_an_event_that_is_repeated_on_its_way_to_the_broker_is_sent_again(tmp_path):
    probe = ReporterProbe(tmp_path)
    probe.machine.report_refusal(Feedback(verdict="fault", id="a"), "there is no alarm")
    probe.outbox.repeat(on_its_way := probe.outbox.first())
    probe.outbox.remove(on_its_way)
    assert probe.events == [on_its_way]


def test_a_broker_that_has_forgotten_is_told_the_state_again(any_plant):
    plant = any_plant
    plant.start().feed(counts(20, fault=1))
    plant.client.wait("/alarm")
    plant.broker.stop()
    plant.broker.start()
    client = plant.broker.client()
    client.wait("/status", online=True)
    assert client.wait("/state")["alarm"] == "warning"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_active_alarm_survives_a_restart_without_being_raised_again(any_plant, how):
    plant = any_plant
    plant.start().feed(counts(20, fault=1))
    raised = plant.client.wait("/alarm")
    plant.stop(how)
    plant.start()
    assert plant.client.on("/state")[-1]["alarms"][0]["alarm_id"] == raised["id"]
    plant.feed(EPISODE)
    cleared = plant.client.wait("/alarm", event="cleared")
    assert changes(plant) == [(1, "raised"), (2, "cleared")]
    assert cleared["alarm_id"] == raised["id"] != cleared["id"]


def test_a_sensor_alarm_stands_over_a_restart_until_samples_come(plant):
    plant.source["stale_after"] = 0.2
    plant.start().client.wait("/alarm", cause="silent")
    plant.stop()
    plant.source["stale_after"] = 600
    assert plant.start().client.on("/state")[-1]["state"] == "sensor-fault"
    assert changes(plant) == [(1, "raised")]
    assert plant.feed(counts(10))["state"] == "running"
    plant.client.wait("/alarm", event="cleared")
    assert changes(plant) == [(1, "raised"), (2, "cleared")]


def test_the_alarms_of_an_asset_that_was_removed_are_cleared(plant):
    plant.start().feed(counts(20, fault=1))
    plant.stop()
    plant.site["assets"] = {}
    assert (
        "taken out of the site file" in plant.start().client.wait("/alarm", event="cleared")["text"]
    )
    until(lambda: ("judder/line3/pump/state", b"") in plant.client.heard)


def test_an_event_that_the_broker_refuses_stays_until_it_is_accepted(tmp_path, mosquitto):
    rules = tmp_path / "rules"
    rules.write_text("topic readwrite #\ntopic deny judder/+/+/alarm\n")
    with (
        Broker(tmp_path, f"allow_anonymous true\nacl_file {rules}") as broker,
        Plant(tmp_path, broker, pump_bundle()) as plant,
    ):
        plant.start().board.send(EPISODE)
        assert "Not authorized" in plant.problem("the broker refuses judder/line3/pump/alarm")
        rules.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        plant.client.wait("/alarm", 2)
        assert changes(plant) == [(1, "raised"), (2, "cleared")]
        plant.status(lambda status: not status["problems"])


def test_a_broker_without_mqtt_5_gets_its_alarms(tmp_path):
    with Embedded(tmp_path) as old, Plant(tmp_path, old, pump_bundle()) as plant:
        plant.start().feed(EPISODE)
        plant.client.wait("/alarm", 2)
        assert plant.status()["protocol"] == "3.1.1"


def test_a_full_outbox_is_reported_and_keeps_the_alarm_that_stands(any_plant):
    plant = any_plant
    plant.site["device"]["outbox_events"] = 2
    plant.broker.stop()
    plant.start(online=False).board.send(np.vstack([EPISODE, EPISODE, counts(20, fault=1)]))
    wait_for_log(plant, "anomaly raised", 3)
    wait_for_log(plant, "the outbox was full at 2 events")
    plant.process.send_signal(signal.SIGSTOP)
    plant.broker.start()
    plant.client = plant.broker.client()
    plant.process.send_signal(signal.SIGCONT)
    plant.client.wait("/alarm", 2)
    assert changes(plant) == [(4, "cleared"), (5, "raised")]
    assert plant.client.wait("/status", online=True)["counters"]["events_dropped"] == 3


def test_a_full_disk_degrades_to_memory_says_so_and_recovers(plant):
    plant.site["device"]["snapshots_mb"] = 0  # a lost one is a problem for half a minute
    plant.start(before="import judder.edge.daemon.store.store as o; o.RETRY_DISK_S = 0.1")
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(plant.process.pid, resource.RLIMIT_FSIZE, (0, unlimited))
    plant.feed(counts(20, fault=1))
    raised = plant.client.wait("/alarm")
    plant.problem("alarms are kept in memory")
    resource.prlimit(plant.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    plant.status(lambda status: not status["problems"])
    plant.stop(signal.SIGKILL)
    plant.start().feed(counts(100))
    assert plant.client.wait("/alarm", event="cleared", seq=2)["alarm_id"] == raised["id"]


def test_a_state_folder_that_cannot_be_written_does_not_stop_alarms(plant):
    plant.site["device"]["state_dir"] = "pump.judder/state"  # which not even root can make
    plant.start().problem("alarms are kept in memory")
    plant.feed(EPISODE)
    plant.client.wait("/alarm", 2)
    assert plant.stop() == 0 and "Traceback" not in plant.log


def test_a_healthy_machine_writes_nothing_to_the_disk(plant):
    def files():
        return {p: (p.stat().st_mtime_ns, p.stat().st_size) for p in plant.state.rglob("*")}

    plant.start()
    before = files()
    plant.feed(counts(1000))
    plant.reload()
    assert files() == before and plant.state / "state.db" in before


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_state_folder_of_each_format_is_taken_up(tmp_path, broker, fixture):
    with Plant(tmp_path, broker) as plant:
        shutil.copytree(fixture, plant.state)
        plant.start().feed(counts(100))
        plant.client.wait("/alarm", 4)
        assert changes(plant) == [(1, "raised"), (2, "cleared"), (3, "raised"), (4, "cleared")]
        assert plant.events()[3]["alarm_id"] == plant.events()[2]["id"]
        assert plant.status()["assets"]["pump"]["model"] == plant.events()[0]["model"]


def test_each_state_format_has_its_fixture():
    from judder.edge.daemon.store.database import VERSION

    assert [path.name for path in FIXTURES] == [f"state-{n}" for n in range(1, VERSION + 1)]


def test_the_state_shows_an_alarm_before_its_event_comes(plant):
    plant.start()
    for number in range(1, 4):
        plant.feed(EPISODE)
        plant.client.wait("/alarm", number, event="cleared")
    shown, raised = set(), 0
    for topic, payload in plant.client.heard:
        if topic.endswith("/pump/state"):
            shown |= {alarm["alarm_id"] for alarm in payload["alarms"]}
        elif topic.endswith("/alarm") and payload["event"] == "raised":
            raised += payload["alarm_id"] in shown
    assert raised == 3


@given(st.floats(0, 4e9))
def test_a_time_stamp_is_that_of_the_standard_library(seconds):
    date = datetime.fromtimestamp(seconds, timezone.utc)
    assert timestamp(seconds) == date.isoformat(timespec="milliseconds").replace("+00:00", "Z")
