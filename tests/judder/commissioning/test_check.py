import re

import pytest

from judder.commissioning import site_checks, source_checks
from judder.edge.daemon.feedback import training_process
from judder.edge.daemon.site import load_site
from judder.export.recordings import from_arrays
from judder.export.training.recipe import Recipe
from judder.export.training.train import train
from judder.simulator.machine import SimulatedPump
from tests.support.broker import free_port
from tests.support.commands import judder
from tests.support.daemon import DRIVE, Plant
from tests.support.kernel import need_kernel
from tests.support.pump import RATE, edit, pump


@pytest.fixture(autouse=True)
def short_listen_time(monkeypatch):
    monkeypatch.setattr(source_checks, "LISTEN_S", 0.3)


@pytest.fixture(scope="module")
def bundle():
    return train([from_arrays(SimulatedPump(RATE).run(10), RATE)], Recipe(context=("rpm", "load")))


@pytest.fixture
def site(tmp_path, broker):
    with pump(tmp_path, broker.port, speed=2) as (_, path):
        yield path


def check_failures(site, expect):
    """Each fault, with the remedy that must follow it."""
    out = judder("check", "-c", site, expect=expect).out
    found = re.findall(r"^FAIL +(.*)\n +-> (.+)", out, re.MULTILINE)
    assert len(found) == out.count("FAIL") > 0
    return "\n".join(f"{text} -> {remedy}" for text, remedy in found)


def test_a_sound_site_passes_and_shows_what_it_sees(site, bundle):
    bundle.save(site.with_name("pump.judder"))
    edit(site, "[assets.pump]", '[assets.pump]\nbundle = "pump.judder"')
    out = judder("check", "-c", site).out
    for seen in ("speaks MQTT", "ax, ay, az", " g RMS", "1800 rpm", bundle.id, "backend: cpu"):
        assert seen in out
    assert re.search(r"(?m)^\w+ +kernel +(compiled, with|python, since) ", out)


def test_it_names_the_kernel_of_the_daemon_that_runs(tmp_path, broker):
    need_kernel()
    with Plant(tmp_path, broker) as plant:
        plant.start(JUDDER_KERNEL="python")
        (result,) = site_checks.check_kernel(load_site(plant.path))
    assert result.text.startswith("the daemon's is python")


def test_an_install_that_cannot_learn_fails_for_an_asset_that_should(site, monkeypatch):
    monkeypatch.setattr(training_process, "TRAINING_LIBRARIES", ("not_installed",))
    edit(site, "[assets.pump]", "[assets.pump]\nlearn = true")
    assert re.search(r"cannot learn.*judder\[train]", check_failures(site, 1))


def test_it_says_what_rate_it_really_sees(site, monkeypatch):
    monkeypatch.setattr(source_checks, "LISTEN_S", 3)
    edit(site, "rate = 2000.0", "rate = 100")
    edit(site, "check_rate = false", "")
    seen = re.search(r"at (\d+) samples a second, not the rate of 100", check_failures(site, 2))
    assert int(seen[1]) > 1000


def test_it_says_what_channels_it_really_sees(site):
    edit(site, '"ay", "az"]', '"ay"]\nstale_after = 2')
    assert 'a frame of 3 channels, where "channels" has 2' in check_failures(site, 1)


def test_a_baud_rate_that_cannot_carry_the_samples(site):
    site.write_text(site.read_text().replace("12000000", "115200"))
    assert re.search(r'115200 baud cannot carry .* raise "baud" to \d+', check_failures(site, 2))


def test_a_missing_port_and_broker_and_too_slow_a_line_are_all_named(tmp_path):
    with pump(tmp_path, free_port(), format="lines") as (_, site):
        site.write_text(site.read_text().replace("12000000", "115200"))
    said = check_failures(site, 2)
    for words in ("cannot be reached", "sensor does not exist", "460800", "send frames"):
        assert words in said


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"az"]', '"axial"]', 'has no channel "az"'),
        ("rate = 2000.0", "rate = 4000", "trained at 2000 Hz"),
        ('"pump.judder"', '"site.toml"', "site.toml: "),
        ('"pump.judder"', '"absent.judder"', "absent.judder: "),
        ('rpm = "rpm"', 'rpm = "speed"', 'no channel "speed"'),
        ("[mqtt]", '[mqtt]\nca_file = "absent.pem"', "absent.pem: No such file"),
    ],
)
def test_what_does_not_fit_is_bad_configuration(site, bundle, old, new, said):
    bundle.save(site.with_name("pump.judder"))
    edit(site, "[assets.pump]", '[assets.pump]\nbundle = "pump.judder"')
    edit(site, old, new)
    assert said in check_failures(site, 2)


def test_it_suggests_missing_and_says_what_it_could_not_confirm(tmp_path, broker):
    with Plant(tmp_path, broker) as plant:
        drive = DRIVE | {"on_change": True, "scale": 0.1, "offset": -40}
        plant.site |= {"sources": {"drive": drive}, "assets": {"pump": {"sources": ["drive"]}}}
        plant.client.publish(DRIVE["topic"], {"rpm": 0xFFFF}, retain=True)
        out = judder("check", "-c", plant.write()).out
        for said in ("set missing = [65535]", "that its sender is alive", "the alarms' own topic"):
            assert said in out
        drive["missing"] = [65535]
        assert "rpm" in check_failures(plant.write(), 1)


def test_a_state_folder_that_cannot_be_made(site):
    edit(site, '"state"', '"site.toml/state"')
    assert "cannot be written" in check_failures(site, 1)


def test_a_misspelt_key(site):
    edit(site, "baud", "buad")
    assert 'did you mean "baud"' in judder("check", "-c", site, expect=2).err
