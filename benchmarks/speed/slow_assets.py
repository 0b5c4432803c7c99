"""Measures one device with a thousand assets, each of which sends a row a second over MQTT."""

import json
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import psutil

import judder
from benchmarks.mosquitto import HOST
from benchmarks.soak.rig import launch, status_megabytes, wait_for
from benchmarks.speed.bench import Bench, stopping
from benchmarks.speed.figures import Row, cpu_seconds, duration, load, times
from benchmarks.traffic.listener import Listener
from judder.common.arrays import Array
from judder.edge.bundle.file import Bundle
from judder.edge.daemon.deployment.signing import write_key_pair

MANY, FEW = 1000, 10
SETTLING_S, MEASURED_S = 10, 30
CHANNELS = ("temperature", "pressure", "flow", "current")
FAULT_ROWS = 3  # above a limit, which raise its alarm
CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"  # MQTT 3.1.1, with no id or keep-alive
SITE = """
[device]
id = "slow"
state_dir = "state"
backend = "cpu"
trusted_keys = ["{key}"]
[mqtt]
host = "{host}"
port = {port}
acknowledge = true
feedback = true
home_assistant = true
[sparkplug]
group = "plant"
[templates.pump]
bundle = "{bundle}"
learn = true
limits = [{{signal = "temperature", above = 90, warn_ahead = "7d"}}]
[templates.pump.sources.plc]
type = "mqtt"
topic = "plant/{{name}}"
format = "json"
channels = {channels}
rate = 1
stale_after = 30
"""


class Figures(NamedTuple):
    """What a daemon has used, and how long after its last row an alarm came."""

    share: float  # of a core
    megabytes: float
    threads: int
    alarm_s: float


def slow_assets(environment: Bench) -> Iterator[Row]:
    what = f"{MANY:,} slow assets at a row a second, with every option on"
    try:
        few, many = (measure(environment, count) for count in (FEW, MANY))
        apart = measure(environment, MANY, own_graphs=True)
    except TimeoutError as error:
        yield Row(what, f"falls behind: {error}")
        return
    yield Row(
        what,
        f"{load(many.share)}, {many.megabytes:.0f} MB, {many.threads} threads",
        f"{FEW} assets: {load(few.share)}, {few.megabytes:.0f} MB, {few.threads} threads",
    )
    yield Row("The same, each with its own model", f"{load(apart.share)}, {apart.megabytes:.0f} MB")
    ours, beside = many.share / MANY, few.share / FEW
    what = "The same, CPU time a row"
    yield Row(what, duration(ours), f"{FEW} assets: {duration(beside)}", times(ours / beside))
    what, ours, beside = "The same, last row to the alarm, median", many.alarm_s, few.alarm_s
    yield Row(what, duration(ours), f"{FEW} assets: {duration(beside)}", times(ours / beside))


def healthy_rows(count: int, seed: int) -> Array:
    """Return (count, channels) of a pump whose signals follow one load, with some noise."""
    random = np.random.default_rng(seed)
    demand = random.normal(size=(count, 1)) * (1, 0.1, 2, 0.5)
    rows: Array = (60, 4, 120, 30) + demand + random.normal(size=(count, 4)) * (0.5, 0.05, 1, 0.2)
    return rows.round(3)


def measure(
    environment: Bench, count: int, seconds: int = MEASURED_S, own_graphs: bool = False
) -> Figures:
    """Run a daemon. The figures count only if every row was judged, and none was late."""
    with (
        _daemon(environment, count, own_graphs) as (pid, listener),
        socket.create_connection((HOST, environment.port)) as gateway,
    ):
        gateway.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        gateway.sendall(CONNECT)
        rows = healthy_rows((SETTLING_S + seconds + FAULT_ROWS) * count, seed=1)
        overheated = range(0, count, count // FEW)
        rows.reshape(-1, count, len(CHANNELS))[-FAULT_ROWS:, overheated, 0] = 95
        packets = [_packet(f"plant/{n % count}", row) for n, row in enumerate(rows.tolist())]
        started, sent_at, used = time.monotonic(), list[float](), list[float]()
        for number, packet in enumerate(packets):  # evenly, which wakes the daemon most often
            time.sleep(max(started + number / count - time.monotonic(), 0))
            if number in (SETTLING_S * count, (SETTLING_S + seconds) * count):
                used.append(cpu_seconds(pid))
            sent_at.append(time.monotonic())
            gateway.sendall(packet)
        megabytes, threads = status_megabytes(pid, "VmHWM"), psutil.Process(pid).num_threads()
        wait_for(lambda: _judged(listener) == len(rows), "each row")
        wait_for(lambda: len(listener.of_kind("alarm")) >= 2 * FEW, "the anomalies and the limits")
        events = [(m.at, json.loads(m.payload)) for m in listener.of_kind("alarm")]
    raised_at = {int(event["asset"]): at for at, event in events if event["kind"] == "limit"}
    delays = [raised_at[asset] - sent_at[asset - count] for asset in overheated]
    return Figures((used[1] - used[0]) / seconds, megabytes, threads, float(np.median(delays)))


@contextmanager
def _daemon(environment: Bench, count: int, own_graphs: bool) -> Iterator[tuple[int, Listener]]:
    folder = Path(tempfile.mkdtemp(dir=environment.folder))
    if not (bundle := environment.folder / "slow.judder").exists():
        columns = dict(zip(CHANNELS, healthy_rows(20_000, seed=0).T, strict=True))
        judder.train(columns, rate=1).save(bundle)
    if own_graphs:
        bundle = _copies_that_differ(bundle, folder, count)
    key, port = write_key_pair(folder / "key"), environment.port
    text = SITE.format(key=key, host=HOST, port=port, bundle=bundle, channels=list(CHANNELS))
    assets = "".join(f'[assets.{name}]\ntemplate = "pump"\n' for name in range(count))
    (site := folder / "site.toml").write_text(text + assets)
    with (
        closing(Listener(port, ("judder/slow/status", "judder/slow/+/alarm"))) as listener,
        stopping(launch(site, wait=True)) as process,
    ):
        wait_for(lambda: _statuses(listener), "the daemon")
        yield process.pid, listener


def _copies_that_differ(path: Path, folder: Path, count: int) -> Path:
    """Give each asset a graph of its own, as learning does, and return their files' pattern."""
    bundle = Bundle.load(path, light=True)
    model = onnx.load_from_string(bundle.graph)
    for name in range(count):
        model.doc_string = str(name)
        replace(bundle, graph=model.SerializeToString()).save(folder / f"{name}.judder")
    return folder / "{name}.judder"


def _judged(listener: Listener) -> int:
    """Return the rows that have been judged, or raise if any status has had a problem."""
    statuses = _statuses(listener)
    if problems := [text for status in statuses for text in status["problems"]]:
        raise TimeoutError(problems[0])
    return int(statuses[-1]["counters"]["windows"])


def _statuses(listener: Listener) -> list[Any]:
    statuses = (json.loads(message.payload) for message in listener.of_kind("status"))
    return [status for status in statuses if status["online"]]


def _packet(topic: str, row: list[float]) -> bytes:
    """Encode a row's PUBLISH beforehand, so that the sender takes little of the machine."""
    payload = json.dumps(dict(zip(CHANNELS, row, strict=True)))
    body = len(topic).to_bytes(2, "big") + (topic + payload).encode()
    assert len(body) < 128  # so that its length takes one byte
    return bytes([0x30, len(body)]) + body
