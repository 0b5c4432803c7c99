import logging
import queue
import shutil
import signal
import subprocess
import threading
from contextlib import contextmanager

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from judder.common.errors import InputError
from judder.firmware_bridge.config import BrokerConfig
from judder.firmware_bridge.transports.mqtt_connection import Listener, MqttConnection, Will
from tests.support.broker import PATIENCE, Broker, free_port, until
from tests.support.needs import missing
from tests.support.sources import Embedded


@contextmanager
def open_connection(port, settings=None, client_id="", will=None, **hooks):
    broker = BrokerConfig(**{"host": "127.0.0.1", "port": port, **(settings or {})})
    link = MqttConnection(broker, client_id, will and (lambda: Will(*will)))
    link.add(Listener(**hooks))
    link.start()
    try:
        assert link.tried.wait(PATIENCE)
        yield link
    finally:
        link.stop()


def run(tool, *arguments, folder):
    if not (shutil.which(tool) and Broker.is_mosquitto):
        missing(f"{tool} or Mosquitto")
    subprocess.run([tool, *arguments], cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    new = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1"
    for name, more in {"ca": "", "stranger": "", "broker": leaf, "device": leaf}.items():
        files = f"-subj /CN={name} -keyout {name}.key -out {name}.pem"
        run("openssl", *f"{new} {files} {more}".split(), folder=folder)
    return folder


@pytest.fixture(scope="module")
def tls_broker(keys):
    files = f"cafile {keys}/ca.pem\ncertfile {keys}/broker.pem\nkeyfile {keys}/broker.key"
    with Broker(keys, f"{files}\nrequire_certificate true\nallow_anonymous true") as broker:
        yield broker


@pytest.fixture
def password_broker(tmp_path):
    run("mosquitto_passwd", "-b", "-c", "users", "line3", "sésame 7", folder=tmp_path)
    (tmp_path / "rules").write_text("user line3\ntopic readwrite open/#\n")
    with Broker(tmp_path, f"password_file {tmp_path}/users\nacl_file {tmp_path}/rules") as broker:
        yield broker


def test_it_speaks_mqtt_5_where_it_can(mosquitto):
    with open_connection(mosquitto.port) as link:
        assert (link.connected.is_set(), link.protocol, link.problem) == (True, "5", None)


def test_it_falls_back_to_3_1_1_even_with_a_will(tmp_path):
    with (
        Embedded(tmp_path) as broker,
        open_connection(broker.port, will=("judder/a", b"0")) as link,
    ):
        assert link.protocol == "3.1.1"
        listener = broker.client()
        link.publish("judder/b", '{"n": 1}', qos=1)
        assert listener.wait("/b") == {"n": 1}


def test_a_stop_sends_what_was_published_and_no_will(broker):
    listener = broker.client()
    with open_connection(broker.port, will=("judder/will", b"{}")) as link:
        link.publish("judder/last", "{}")
    listener.wait("/last")
    listener.publish("judder/after", {})
    listener.wait("/after")
    assert listener.on("/will") == []


def test_nothing_is_queued_while_there_is_no_broker():
    with open_connection(free_port()) as link:
        assert link.publish("judder/a", "{}", qos=1) is None
        assert "cannot be reached" in link.problem


def test_a_callback_that_raises_does_not_end_the_connection(broker):
    received = []

    def on_message(topic, payload, retained):
        received.append(payload)
        raise RuntimeError

    with open_connection(broker.port, topics=["a"], on_message=on_message):
        sender = broker.client()
        sender.publish("a", "1")
        sender.publish("a", "2")
        until(lambda: received == [b"1", b"2"])


@pytest.mark.parametrize("key", ["password_file", "password_credential"])
def test_a_password_comes_from_a_file_and_is_never_logged(
    password_broker, key, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    (password_broker.folder / "secret").write_text("sésame 7\r\n", encoding="utf-8-sig")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(password_broker.folder))
    place = "secret" if key == "password_credential" else str(password_broker.folder / "secret")
    answers = queue.SimpleQueue()
    login = {"username": "line3", key: place}
    with open_connection(
        password_broker.port, login, on_publish=lambda *answer: answers.put(answer)
    ) as link:
        for topic, refusal in {"open/a": None, "shut/a": "Not authorized"}.items():
            sent = link.publish(topic, "{}", qos=1)
            assert answers.get(timeout=PATIENCE) == (sent, refusal)
    assert "same 7" not in caplog.text


def test_a_wrong_password_is_named_but_not_shown(password_broker):
    (password_broker.folder / "secret").write_text("hunter2")
    login = {"username": "line3", "password_file": str(password_broker.folder / "secret")}
    with open_connection(password_broker.port, login) as link:
        assert "refused the login" in link.problem
        assert "hunter2" not in link.problem


def certificates(keys, ca="ca", own="device"):
    pair = {"cert_file": f"{keys}/{own}.pem", "key_file": f"{keys}/{own}.key"} if own else {}
    return {"ca_file": f"{keys}/{ca}.pem", **pair}


def test_tls_with_a_client_certificate(tls_broker, keys):
    with open_connection(tls_broker.port, certificates(keys)) as link:
        assert link.connected.is_set()


@pytest.mark.parametrize(
    ("files", "more", "said"),
    [
        ({"ca": "stranger"}, {}, "is not trusted"),
        ({}, {"host": "localhost"}, "mismatch"),
        ({"own": None}, {}, '"cert_file"'),
        ({"own": "stranger"}, {}, '"cert_file"'),
    ],
)
def test_tls_that_does_not_verify_does_not_connect(tls_broker, keys, files, more, said):
    with open_connection(tls_broker.port, certificates(keys, **files) | more) as link:
        assert not link.connected.is_set()
        assert said in link.problem


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"ca_file": "absent.pem"}, "mqtt.ca_file: .*absent.pem: No such file"),
        ({"ca_file": "ca.key"}, "holds no PEM certificate"),
        ({"cert_file": "device.pem", "key_file": "ca.key"}, "a matching PEM pair"),
        ({"username": "a", "password_file": "absent"}, "mqtt.password_file: .*No such file"),
        ({"username": "a", "password_credential": "mqtt"}, "LoadCredential=mqtt:"),
    ],
)
def test_bad_credentials_are_refused_before_connecting(keys, settings, said, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    with pytest.raises(InputError, match=said):
        MqttConnection(BrokerConfig(**settings).with_resolved_paths(keys))


def test_a_slow_decoder_holds_up_nothing_that_is_sent(broker):
    decoding, done, client = threading.Event(), threading.Event(), broker.client("out")

    def decode(*_):
        decoding.set()
        done.wait(2 * PATIENCE)

    with open_connection(broker.port, topics=["in"], on_message=decode) as link:
        client.publish("in", b"samples")
        assert decoding.wait(PATIENCE)
        link.publish("out", "{}", qos=1)
        client.wait("out")
        assert link.round_trip()
        done.set()


def sized_messages(count):
    """Return payloads whose packets' lengths take one, two and three bytes."""
    sizes = [0, 1, *range(115, 128), *range(16_370, 16_384), 40_000, *[30] * 100]
    return [bytes([number % 251]) * sizes[number % len(sizes)] for number in range(count)]


@pytest.mark.parametrize("kind", [Broker, Embedded])
def test_a_run_of_messages_of_any_size_and_kind_is_read_whole_and_in_order(kind, tmp_path):
    heard, payloads, expiring = [], sized_messages(400), Properties(PacketTypes.PUBLISH)
    expiring.MessageExpiryInterval = 600
    with kind(tmp_path) as broker:
        broker.client().publish("in/kept", b"old", retain=True)
        hooks = {"topics": ["in/#"], "on_message": lambda *message: heard.append(message)}
        with open_connection(broker.port, **hooks) as link:
            until(lambda: heard, "the retained message")
            sender, is_5 = link._session.client, link.protocol == "5"
            for number, payload in enumerate(payloads):
                properties = expiring if is_5 and number % 7 == 0 else None
                sender.publish("in/é", payload, properties=properties)
            until(lambda: len(heard) > len(payloads), "every message")
    assert heard == [("in/kept", b"old", True), *[("in/é", each, False) for each in payloads]]


@pytest.mark.parametrize("way", ["tcp", "tls", "websockets"])
@pytest.mark.parametrize("large", [False, True])
def test_messages_to_a_stalled_broker_arrive_whole_and_in_order(way, large, keys, tmp_path):
    port, heard = free_port(), []
    payloads = [bytes([n]) * (200_000 + n) for n in range(40)] if large else sized_messages(3000)
    files = f"cafile {keys}/ca.pem\ncertfile {keys}/broker.pem\nkeyfile {keys}/broker.key"
    lines, settings = {
        "tcp": ("", {}),
        "tls": (files, certificates(keys)),
        "websockets": ("protocol websockets", {"transport": way}),
    }[way]
    with (
        Broker(tmp_path, f"allow_anonymous true\nlistener {port} 127.0.0.1\n{lines}") as broker,
        open_connection(broker.port, topics=["out"], on_message=lambda *m: heard.append(m[1])),
        open_connection(port, settings) as link,
    ):
        broker.process.send_signal(signal.SIGSTOP)
        try:
            for payload in payloads:
                link.publish("out", payload)
            assert not link._session.round_trip(0.5) and link.unsent
        finally:
            broker.process.send_signal(signal.SIGCONT)
        assert link.round_trip()
        until(lambda: len(heard) >= len(payloads), "every message")
    assert heard == payloads
