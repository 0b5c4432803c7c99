"""Measures the CPU and the memory that the daemon uses while samples come in."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.soak.rig import HOP, RATE, SCALE, WINDOW, status_megabytes, vibration
from benchmarks.speed.bench import (
    RELEASE_S,
    Asset,
    Bench,
    Daemon,
    Sensor,
    play,
    rival,
    settled_cpu,
)
from benchmarks.speed.figures import Row, cpu_seconds, duration, each, less, load, medians, times
from judder.common.arrays import Array
from judder.simulator.machine import BEARING

REPLAY_S, LIVE_S, SCRIPT_S, IDLE_S, CROWD_S = 240, 6, 1, 10, 20
FASTEST_HZ = 70_000
COUNTS = (1, 64, 128, 192, 256)
LATE_S = 0.25  # a sender that ends this late was made to wait, where a real port would lose samples
OLDEST_SCORE_S = 2.0  # a second for its batch to gather, and one more
LIBRARIES = """
import sys, zipfile, sqlite3, msgspec, numpy, onnxruntime, paho.mqtt.client, serial
file, options = zipfile.ZipFile(sys.argv[1]), onnxruntime.SessionOptions()
options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
session = onnxruntime.InferenceSession(file.read("model.onnx"), options, ["CPUExecutionProvider"])
session.run(None, {session.get_inputs()[0].name: numpy.load(file.open("self_test.windows.npy"))})
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def replay(environment: Bench) -> Iterator[Row]:
    signal = environment.signal(REPLAY_S)
    values = np.ascontiguousarray(SCALE * signal.T, np.float32)
    windows = sliding_window_view(values, WINDOW, axis=1)[:, ::HOP].transpose(1, 0, 2)
    with (
        environment.daemon(Asset(environment.bundle())) as daemon,
        environment.daemon(Asset(environment.bundle()), kernel="python") as twin,
        rival("bare_reader") as reader,
    ):
        (sensor,), bare_sensor = daemon.sensors, Sensor(reader.pty)

        def send_at_full_speed(pid: int, sensor: Sensor) -> float:
            data, before = b"".join(sensor.packets(signal)), settled_cpu(pid)
            sensor.pty.write(data)
            return (settled_cpu(pid) - before) / (len(signal) / HOP)

        live_signal = environment.signal(LIVE_S)
        ours, in_python, fft, reading, live, reading_live = medians(
            lambda: send_at_full_speed(daemon.pid, sensor),
            lambda: send_at_full_speed(twin.pid, twin.sensors[0]),
            each(np.fft.rfft, list(windows)),
            lambda: send_at_full_speed(reader.pid, bare_sensor),
            lambda: _share(daemon.pid, [sensor], live_signal) * HOP / RATE,
            lambda: _share(reader.pid, [bare_sensor], live_signal) * HOP / RATE,
        )
        daemon.check_all_scored()
        twin.check_all_scored()
    what = "The daemon's CPU time a window, frames as fast as it reads"
    yield Row(what, duration(ours), f"`numpy.fft.rfft`: {duration(fft)}", times(ours / fft))
    beside = f"a bare reader of those frames: {duration(reading)}"
    yield Row("The same", duration(ours), beside, times(ours / reading))
    beside = f"with the kernel in Python: {duration(in_python)}"
    yield Row("The same", duration(ours), beside, less(in_python / ours))
    yield Row("The same in real time", duration(live), "the row above", times(live / ours))
    beside = f"the bare reader: {duration(reading_live)}, or {times(reading_live / reading)}"
    yield Row("The same in real time", duration(live), beside, times(live / reading_live))


def live(environment: Bench) -> Iterator[Row]:
    with environment.daemon(Asset(environment.bundle())) as framed, rival("usual_script") as usual:
        sensor = Sensor(usual.pty, "lines")
        frames, baseline = medians(
            lambda: _share(framed.pid, framed.sensors, environment.signal(LIVE_S)),
            lambda: _share(usual.pid, [sensor], environment.signal(SCRIPT_S)),
            repeats=3,
        )
        framed.check_all_scored()
    with environment.daemon(Asset(environment.bundle(), format="lines")) as daemon:
        lines = _steady(environment, daemon)
    beside = f"the usual script: {load(baseline)}"
    yield Row("In real time, frames", load(frames), beside, less(baseline / frames))
    yield Row("In real time, text lines", load(lines), beside, less(baseline / lines))


def fastest(environment: Bench) -> Iterator[Row]:
    for format in ("frames", "lines"):
        asset = Asset(environment.bundle(rate=FASTEST_HZ), format=format, rate=FASTEST_HZ)
        with environment.daemon(asset) as daemon:
            share = _steady(environment, daemon, FASTEST_HZ)
        yield Row(f"3 × 70 kHz in real time, {format}, nothing lost", load(share))


def assets(environment: Bench) -> Iterator[Row]:
    """Each count plays without a break, and has kept up only if no score came late."""
    for count in COUNTS:
        what = f"{count} asset{'s' * (count > 1)} in real time"
        with environment.daemon(*[Asset(environment.bundle())] * count) as daemon:
            first, *others = daemon.sensors
            packets, before = first.packets(environment.signal(CROWD_S)), cpu_seconds(daemon.pid)
            for sensor in others:
                sensor.count = first.count
            started = play([each.pty for each in daemon.sensors], packets, first.period_s)[0]
            share = (cpu_seconds(daemon.pid) - before) / (time.monotonic() - started)
            resident = status_megabytes(daemon.pid, "VmRSS")
            daemon.check_all_scored()
            age_s = max(
                score.at - started - json.loads(score.payload)["sample"] / RATE
                for score in daemon.recorder.of_kind("score")
            )
        verdict = "keeps up" if age_s <= OLDEST_SCORE_S else "falls behind"
        ours = f"{load(share)}, {resident:.0f} MB"
        yield Row(what, ours, f"{verdict}; the oldest score was {age_s:.1f} s old")


def memory(environment: Bench) -> Iterator[Row]:
    faulty, peaks = vibration(12, seed=2, faulty=True), {}
    with environment.daemon(
        Asset(environment.bundle(), f"rpm = 1800\nbearing = {list(BEARING)}")
    ) as daemon:
        (sensor,) = daemon.sensors
        _share(daemon.pid, daemon.sensors, environment.signal(10))
        peaks["one asset"] = status_megabytes(daemon.pid, "VmHWM")
        _share(daemon.pid, daemon.sensors, faulty)
        peaks["with an alarm, its snapshot and diagnosis"] = status_megabytes(daemon.pid, "VmHWM")
        if not any(
            json.loads(alarm.payload)["findings"] for alarm in daemon.recorder.of_kind("alarm")
        ):
            raise RuntimeError("the fault raised no alarm with a diagnosis")
        sensor.pty.write(b"".join(sensor.packets(np.vstack([environment.healthy, *[faulty] * 5]))))
        daemon.check_all_scored()
        peaks["with all that, as fast as it reads"] = status_megabytes(daemon.pid, "VmHWM")
    command = [sys.executable, "-c", LIBRARIES, str(environment.bundle())]
    floor = int(subprocess.run(command, check=True, capture_output=True).stdout) * 1024 / 1e6
    for when, peak in peaks.items():
        beside = f"the libraries and the graph alone: {floor:.0f} MB"
        yield Row(f"Peak resident memory, {when}", f"{peak:.0f} MB", beside, f"{peak / floor:.2f}×")


def idle(environment: Bench) -> Iterator[Row]:
    with environment.daemon(Asset(environment.bundle())) as daemon:
        before, started = settled_cpu(daemon.pid), time.monotonic()
        time.sleep(IDLE_S)
        share = (settled_cpu(daemon.pid) - before) / (time.monotonic() - started)
    yield Row("Idle, with a silent port", load(share))


def _steady(environment: Bench, daemon: Daemon, rate: int = RATE) -> float:
    signal = environment.signal(LIVE_S, rate)
    (share,) = medians(lambda: _share(daemon.pid, daemon.sensors, signal, in_time=True), repeats=3)
    daemon.check_all_scored()
    return share


def _share(pid: int, sensors: list[Sensor], signal: Array, in_time: bool = False) -> float:
    """Return the CPU seconds for each second of a signal that all sensors send in real time."""
    first, *others = sensors
    packets, before = first.packets(signal), settled_cpu(pid)
    for sensor in others:
        sensor.count = first.count
    written = play([sensor.pty for sensor in sensors], packets, first.period_s)
    if in_time and written[-1] - written[0] > len(packets) * first.period_s + LATE_S:
        raise TimeoutError("the sensors had to wait")
    time.sleep(RELEASE_S)
    return (settled_cpu(pid) - before) / (len(packets) * first.period_s)
