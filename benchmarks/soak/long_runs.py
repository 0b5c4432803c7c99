"""Plays a week of a fast asset and a year of a slow one through the daemon, as fast as it reads."""

import json
import queue
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

import judder
from benchmarks.mosquitto import HOST, mosquitto
from benchmarks.soak.audit import Subscriber
from benchmarks.soak.rig import (
    PATIENCE_S,
    SCALE,
    Sensor,
    kill,
    launch,
    status_megabytes,
    vibration,
    wait_for,
)
from judder.edge.daemon.control import client
from judder.edge.daemon.system.process import TRIM_INTERVAL_S
from judder.firmware_bridge.config import BrokerConfig
from judder.firmware_bridge.transports.mqtt_connection import Listener, MqttConnection
from judder.simulator.machine import VIBRATION

POINTS, DAY = 12, 86400
# Memory is read after a pause in which the daemon returns its free heap. While it reads at full
# speed, that is several MB, which would hide a leak or look like one.
REST_S = TRIM_INTERVAL_S + 2
FAST_HZ, FRAME, FAULT_EVERY = 2000, 5000, 1440  # the simulated pump at a tenth of its speed; frames
SNAPSHOTS_MB, HISTORY_MB, OTHER_MB = 20, 50, 5
SLOW_CHANNELS, SLOW_ROWS, TRAINING_DAYS = [f"t{n}" for n in range(8)], 1440, 30  # rows a day


class LongRun(NamedTuple):
    """The daemon's memory and its state folder, in MB at even steps, and what happened."""

    resident: list[float]
    stored: list[float]
    counts: dict[str, int]


def week(folder: Path, days: float) -> LongRun:
    """Play three axes at 2 kHz on a pty, with a bearing fault each hour."""
    columns = dict(zip(VIBRATION, SCALE * vibration(120, seed=0).T, strict=True))
    judder.train(columns, rate=FAST_HZ, window=2048, unit="g").save(folder / "asset.judder")
    healthy, faulty = (
        np.split(samples, len(samples) // FRAME)
        for samples in (vibration(60, seed=1), vibration(10, seed=2, faulty=True))
    )
    blocks = (healthy * 6)[: FAULT_EVERY - len(faulty)] + faulty
    source = f'type = "serial", port = "tty", channels = {list(VIBRATION)}, scale = {SCALE}'
    sensor = Sensor(folder / "tty", blocks, pause_s=0)

    def play(_port: int, stack: ExitStack) -> Iterator[None]:
        stack.enter_context(sensor)
        for point in range(1, POINTS + 1):
            sensor.wait_until_sent(point / POINTS * days * DAY * FAST_HZ)
            with sensor.paused():
                yield

    run = _measure(folder, f'{source}, unit = "g", rate = {FAST_HZ}, stale_after = 60', "", play)
    return run._replace(counts=run.counts | {"Faults sent": sensor.sent // (FRAME * FAULT_EVERY)})


def year(folder: Path, days: int) -> LongRun:
    """Play eight temperatures a minute over MQTT, with their dates. One overheats each month."""
    random, began = np.random.default_rng(0), time.time() - days * DAY

    def one_day(day: int) -> dict[str, list[float]]:
        swing = 3 * np.sin(2 * np.pi * np.arange(SLOW_ROWS) / SLOW_ROWS)[:, None]
        values = 50 + swing + random.normal(0, 0.5, (SLOW_ROWS, len(SLOW_CHANNELS)))
        values[:, 0] += 25 * (day % 30 == 15)
        return dict(zip(SLOW_CHANNELS, values.round(2).T.tolist(), strict=True))

    healthy = pd.concat(pd.DataFrame(one_day(0)) for _ in range(TRAINING_DAYS))
    judder.train(healthy.reset_index(drop=True), rate=SLOW_ROWS / DAY).save(folder / "asset.judder")
    source = f'type = "mqtt", topic = "plc", time_field = "at", channels = {SLOW_CHANNELS}'

    def play(port: int, stack: ExitStack) -> Iterator[None]:
        scores: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        link = MqttConnection(BrokerConfig(host=HOST, port=port))
        link.add(Listener(["judder/+/+/score"], on_message=lambda _t, data, _r: scores.put(data)))
        link.start()
        stack.callback(link.stop)
        wait_for(link.connected.is_set, "the broker")
        for part in np.array_split(np.arange(days), POINTS):
            for day in part.tolist():
                link.publish("plc", json.dumps(one_day(day) | {"at": began + day * DAY}))
                while json.loads(scores.get(timeout=PATIENCE_S))["sample"] < day * SLOW_ROWS:
                    pass
            yield

    limits = 'limits = [{signal = "t1", above = 90, warn_ahead = "14d"}]'
    run = _measure(folder, f"{source}, rate = {SLOW_ROWS / DAY}", limits, play)
    return run._replace(counts=run.counts | {"Faults sent": (days + 14) // 30})


def _measure(
    folder: Path, source: str, settings: str, play: Callable[[int, ExitStack], Iterator[None]]
) -> LongRun:
    """Run the daemon on one asset, and measure it each time that `play` yields."""
    with ExitStack() as stack:
        port = stack.enter_context(mosquitto(folder)).port
        subscriber = stack.enter_context(closing(Subscriber(port)))
        (site := folder / "site.toml").write_text(
            f'device = {{id = "soak", state_dir = "state", snapshots_mb = {SNAPSHOTS_MB}}}\n'
            f'mqtt = {{host = "{HOST}", port = {port}, score_interval = 600}}\n'
            f"sources.sensor = {{{source}, check_rate = false}}\n"
            f'[assets.asset]\nbundle = "asset.judder"\nsources = ["sensor"]\n{settings}'
        )
        daemon = launch(site, wait=True)
        stack.callback(kill, daemon)
        wait_for(lambda: subscriber.status.get("online"), "the daemon")
        process, resident, stored, started = psutil.Process(daemon.pid), [], [], time.monotonic()
        for _ in play(port, stack):
            time.sleep(REST_S)
            resident.append(process.memory_info().rss / 1e6)
            stored.append(_megabytes(folder / "state"))
        reloads = subscriber.status["counters"]["reloads"]
        client.reload(folder / "state")  # which has it publish its counters
        wait_for(lambda: subscriber.status["counters"]["reloads"] > reloads, "the status")
        counters, kinds = subscriber.status["counters"], subscriber.events
        counts = {
            "Seconds": round(time.monotonic() - started),
            "Anomalies raised": sum(
                (e["kind"], e["event"]) == ("anomaly", "raised") for e in kinds
            ),
            "Samples lost or dropped, and errors": sum(
                counters[k] for k in ("lost", "dropped", "errors")
            ),
            "Open files at the end": process.num_fds(),
            "Peak resident MB": round(status_megabytes(daemon.pid, "VmHWM")),
        }
        kill(daemon)  # first, in case a sensor is waiting for it
        return LongRun(resident, stored, counts)


def _megabytes(folder: Path) -> float:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # the daemon has just replaced it
            total += path.stat().st_size
    return total / 1e6
