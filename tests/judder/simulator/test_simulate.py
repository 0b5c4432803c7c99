import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from judder.edge.daemon.site import load_site
from judder.simulator.machine import SimulatedPump
from tests.support.broker import PATIENCE, free_port, until
from tests.support.commands import judder, write_csv
from tests.support.sources import Listening

FORMATS = ["frames", "lines", "json"]


@contextmanager
def run_simulator(folder, *arguments, link=("--pty", "sensor")):
    """Yields the process, and the sources of the site file that it printed.

    Without a link, a reader has to stop first. It would otherwise reopen the pty's number, which
    another test may have by then, and take that test's bytes.
    """
    site = folder / "site.toml"
    command = [sys.executable, "-m", "judder", "simulate", *link, *map(str, arguments)]
    with (
        site.open("w") as out,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out, cwd=folder) as process,
    ):
        try:
            until(lambda: "[assets." in site.read_text() or process.poll() is not None)
            yield process, load_site(site).sources
        finally:
            process.terminate()


def expected_vibration(seconds, rate=1000):
    columns = SimulatedPump(rate, seed=3).run(seconds)
    return np.column_stack([columns[name] for name in ("ax", "ay", "az")])


@pytest.mark.parametrize("format", FORMATS)
def test_the_pump_on_a_pty_is_read_by_the_site_file_that_it_prints(tmp_path, format):
    flags = ["--format", format, "--rate", 1000, "--seed", 3]
    with (
        run_simulator(tmp_path, *flags, "--speed", 0, "--duration", "2s") as (process, sources),
        Listening(**sources) as live,
    ):
        assert process.wait(PATIENCE) == 0
        assert np.allclose(live.samples("vibration", 2000), expected_vibration(2), atol=0.00051)
        assert live.samples("drive", 100).tolist() == [[1800, 70]] * 100
        assert live.counter("vibration", "refused") == live.counter("drive", "refused") == 0
    assert not (tmp_path / "sensor").is_symlink()


@pytest.mark.parametrize("format", FORMATS)
def test_the_pump_over_mqtt(tmp_path, broker, format):
    flags = ["--mqtt", f"127.0.0.1:{broker.port}", "--format", format, "--rate", 1000, "--seed", 3]
    flags += ["--speed", 0, "--duration", 1]
    (tmp_path / "site.toml").write_text(judder("simulate", *flags).out)
    with Listening(broker.port, **load_site(tmp_path / "site.toml").sources) as live:
        judder("simulate", *flags)
        assert np.allclose(live.samples("vibration", 1000), expected_vibration(1), atol=0.00051)
        assert live.samples("drive", 50)[-1].tolist() == [1800, 70]


def test_flags_plan_speeds_and_a_fault(tmp_path):
    plan = ["--rpm", "1800,0", "--fault", "imbalance", "--after", "5s", "--duration", 15]
    with (
        run_simulator(tmp_path, "--rate", 500, "--speed", 0, *plan) as (_, sources),
        Listening(**sources) as live,
    ):
        level = live.samples("vibration", 7500)[:, 0].reshape(15, 500).std(axis=1)
        assert live.samples("drive", 750)[[490, -1], 0].tolist() == [1800, 0]
    assert level[5:10].min() > 3 * level[:5].max() > 10 * level[14]


def test_typed_lines_steer_it_and_ctrl_c_ends_it(tmp_path):
    with run_simulator(tmp_path, "--rate", 500, "--speed", 20, link=()) as (process, sources):
        with Listening(**sources) as live:
            process.stdin.write(b"nonsense\nrpm nan\nRPM 1500\nmisalignment 2\n")
            process.stdin.flush()
            until(lambda: live.samples("drive", 1)[-1, 0] == 1500)
            assert live.samples("vibration", 200)[-100:, 1].std() > 0.15
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0


def test_a_replay_is_whole_and_shows_a_gap_as_a_loss(tmp_path):
    rows = np.r_[0:300, 350:600]
    columns = {"time": rows / 100, "flow [l/s]": rows * 0.25, "b": -rows, "c": rows}
    flags = ["--replay", write_csv(tmp_path / "r.csv", columns), "--channels", "flow [l/s],b"]
    with run_simulator(tmp_path, *flags, "--speed", 0) as (process, sources):
        assert sources["replay"].rate == pytest.approx(100)
        with Listening(**sources) as live:
            assert process.wait(PATIENCE) == 0
            assert np.array_equal(live.samples("replay", 550), np.c_[rows * 0.25, -rows])
            assert live.counter("replay", "lost") == 50


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--rate", "nan"], "--rate"),
        (["--speed", "-1"], "--speed"),
        (["--rpm", "fast"], "--rpm"),
        (["--duration", "soon"], "--duration"),
        (["--after", "5s"], "need --fault"),
        (["--loop"], "need --replay"),
        (["--mqtt", "mqtt://x"], "--mqtt"),
        (["--topic", "a/#"], "--topic"),
        (["--replay", "absent.csv"], "absent.csv: no such file"),
        (["--replay", "r.csv"], "give --rate"),
        (["--pty", "r.csv"], "r.csv: exists already"),
        (["--pty", "link"], "link: exists already"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, flags, said):
    monkeypatch.chdir(tmp_path)
    write_csv("r.csv", {"a": [3, 1, 2]})
    (tmp_path / "link").symlink_to("/dev/null")
    assert said in judder("simulate", *flags, expect=2).err


def test_no_broker_is_named():
    outcome = judder("simulate", "--mqtt", f"127.0.0.1:{free_port()}", expect=1)
    assert "cannot be reached" in outcome.err
