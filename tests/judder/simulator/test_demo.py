import json
import os
import shutil
import signal
import site
import subprocess
import sys
import urllib.request
from contextlib import closing, contextmanager

import psutil
import pytest

from judder import kernel
from judder.edge.daemon.site import load_site
from judder.simulator.plant import LATER_FAULTS
from tests.support.broker import PATIENCE, Client, until
from tests.support.commands import judder
from tests.support.needs import ROOT, missing

PACKAGES = ("judder", "export", "edge", "firmware_bridge", ".editable")


def run(*command, **more):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree's packages, committed as a repository of their own."""
    if not shutil.which("git"):
        missing("git")
    folder = tmp_path_factory.mktemp("repository")
    for package in PACKAGES:
        compiled = shutil.ignore_patterns("__pycache__", "*.so")
        shutil.copytree(ROOT / package, folder / package, symlinks=True, ignore=compiled)
    for name in ("pyproject.toml", "hatch_build.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in ("init", "add .", "commit --no-gpg-sign --no-verify -m test"):
        run(*git, *step.split(), cwd=folder)
    return folder


def install_in_venv(package, folder, *flags, **environment):
    """The `judder` of a new venv. It borrows our libraries, but neither our checkout nor torch."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    (packages / "torch.py").write_text("raise ModuleNotFoundError('no torch', name='torch')")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    command = [folder / "bin" / "python", "-m", "pip", "install", *offline, *flags, package]
    run(*command, env=os.environ | environment)
    return folder / "bin" / "judder"


def outside_checkout(folder):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "JUDDER_KERNEL")}
    return {"cwd": folder, "env": environment | {"TMPDIR": str(folder)}}


def kernel_of(program, folder):
    code = "from judder import kernel; print(kernel.DESCRIPTION, end='')"
    return run(program.with_name("python"), "-c", code, **outside_checkout(folder)).stdout


# What a user's script sees of an install: the names that it claims, and its package data.
USER_SCRIPT = """
import importlib.resources, importlib.util
import numpy as np
import judder
import export
assert export.MINE
assert not any(map(importlib.util.find_spec, ["edge", "firmware_bridge", "benchmarks"]))
files = importlib.resources.files("judder")
assert (files / "firmware_bridge" / "firmware" / "judder_frame.h").is_file()
assert judder.train({"x": np.random.default_rng(0).normal(size=500)}, rate=1).columns == ("x",)
"""


@pytest.fixture(scope="module")
def installed(repository, tmp_path_factory):
    """The program as pip installs it from a git URL, by way of a wheel."""
    return install_in_venv(f"git+{repository.as_uri()}", tmp_path_factory.mktemp("venv"))


def test_an_install_claims_only_judder_and_works_beside_a_users_export_py(
    repository, installed, tmp_path
):
    (tmp_path / "export.py").write_text("MINE = True")
    editable = install_in_venv(repository, tmp_path / "venv", "--editable", CC="no-such-compiler")
    for program in (installed, editable):
        run(program.with_name("python"), "-c", USER_SCRIPT, **outside_checkout(tmp_path))
    assert kernel_of(installed, tmp_path).startswith("compiled") or not kernel.native
    assert kernel_of(editable, tmp_path) == "python, since the extension is not built"


def test_the_demo_learns_from_nothing_shows_the_alarm_and_leaves_nothing(installed, tmp_path):
    done = run(installed, "demo", "--speed", 10, **outside_checkout(tmp_path))
    alarm = json.loads(done.stdout)
    assert (alarm["event"], alarm["kind"], alarm["asset"]) == ("raised", "anomaly", "pump")
    assert alarm["findings"][0]["fault"] == "outer-race"
    assert done.stderr.count("no alarm") == 2
    assert not list(tmp_path.glob("judder-demo-*"))


@contextmanager
def left_running(program, folder):
    """Yield the demo's process, its site file and a subscriber. It has to end cleanly."""
    command = [program, "demo", "--keep-running", "--speed", "10"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **outside_checkout(folder)) as demo:
        try:
            assert "starting a broker" in demo.stderr.readline()
            (site_file,) = folder.glob("judder-demo-*/site.toml")
            until(lambda: len(psutil.Process(demo.pid).children()) == 3)
            children = psutil.Process(demo.pid).children()
            with closing(Client(load_site(site_file).mqtt.port, "judder/#")) as client:
                assert (alarm := demo.stdout.readline()), demo.stderr.read()
                assert json.loads(alarm)["asset"] == "pump"
                yield demo, site_file, client
        finally:
            demo.send_signal(signal.SIGTERM)
        assert demo.wait(PATIENCE) == 0, demo.stderr.read()
    assert not any(child.is_running() for child in children)


def test_the_plant_names_each_of_its_faults_and_keeps_one_until_it_is_repaired(installed, tmp_path):
    with left_running(installed, tmp_path) as (demo, site_file, client):
        url = demo.stdout.readline().split()[-1]

        def anomalies(asset, **fields):
            return client.on(f"/{asset}/alarm", kind="anomaly", **fields)

        def faults_named():
            """The faults in each of the conveyor's anomalies, and where each is strongest."""
            named = {}
            for event in anomalies("conveyor"):
                faults = named.setdefault(event["alarm_id"], {})
                faults |= {each["fault"]: each["point"] for each in event["findings"][::-1]}
            return list(named.values())

        def cases():
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return {case["asset"] for case in json.load(direct.open(f"{url}api/cases"))["cases"]}

        for asset in ("mixer", "conveyor"):
            client.wait(f"/{asset}/alarm", event="raised")
        until(lambda: cases() >= {"pump", "conveyor", "mixer"})
        give = ("feedback", "-c", site_file, "--asset")
        assert "outer-race" in judder(*give, "pump", "normal", expect=2).err
        assert "now runs the bundle" in judder(*give, "mixer", "normal").out
        for count in range(1, len(LATER_FAULTS) + 1):
            until(lambda count=count: any(faults_named()[count - 1 :]))
        assert faults_named()[: len(LATER_FAULTS)] == [{f: at} for f, at, _ in LATER_FAULTS]
        assert client.on("/fan/state")[-1]["state"] == "learning" and not client.on("/fan/alarm")

        assert not anomalies("pump", event="cleared")
        client.publish("judder/simulated/pump/feedback", {"schema": 1, "verdict": "repaired"})
        client.wait("/pump/alarm", event="cleared")
        assert any("pump: it is repaired" in line for line in demo.stderr)
