import json

import pytest
from rich.console import Console

from judder.console import plant_state as limits
from judder.console.messages import parse_message
from judder.console.overview import build_overview
from judder.console.plant_state import PlantState
from judder.console.score_history import MAX_POINTS, ScoreHistory
from judder.console.terminal import render_screen
from tests.support.reports import active_alarm, event, score, state, status

EARLY, LATE = "2026-03-01T08:00:00.000Z", "2026-03-01T09:00:00.000Z"

WITH_LIMITS = dict.fromkeys(("model", "backend", "backend_reason")) | {
    "counters": {},
    "has_limits": True,
}


def deliver(plant, *messages):
    return [
        plant.update(parse_message(topic, json.dumps(body).encode())) for topic, body in messages
    ]


def overview_after(*messages):
    deliver(plant := PlantState(), *messages)
    return build_overview(plant, "broker", None)


def test_redeliveries_are_dropped_and_gaps_counted_for_each_device():
    events = [
        event(5),
        event(5),
        event(6, asset="fan"),
        event(6, device="yard"),
        event(9),
        event(5),
    ]
    assert deliver(PlantState(), *events) == [0, None, 0, 0, 2, None]


def test_a_late_event_and_a_device_that_counts_afresh_are_not_gaps():
    restarted = [event(1, id="b-1"), event(2, id="b-2"), event(4, id="b-4")]
    assert deliver(PlantState(), event(1), event(4), event(2), event(5), *restarted) == [
        0,
        2,
        0,
        0,
        0,
        0,
        1,
    ]


def test_no_event_stays_missed_however_many_have_let_an_alarm_pass():
    late = [event(seq, kind="unwatched", cause="late") for seq in range(2, 1500)]
    counts = deliver(plant := PlantState(), event(1), event(1500), *late, event(1501))
    assert counts[1] == sum(counts) == 1498 and plant.devices["line3"].missed == 0


@pytest.mark.parametrize(
    ("messages", "standing", "sensors"),
    [
        ([status(), state()], "normal", "ok"),
        ([status(), state("stopped")], "idle", "ok"),
        ([status(), state(), score(15)], "pending", "ok"),
        ([status(), state("no-model")], "idle", "ok"),
        ([status(assets={"pump": WITH_LIMITS}), state("no-model")], "normal", "ok"),
        ([status(), state("running", active_alarm(gone=True, shelved_until=LATE))], "normal", "ok"),
        ([status(), state("sensor-fault")], "warning", "fault"),
        (
            [status(), state("running", active_alarm(kind="sensor", cause="clipped"))],
            "warning",
            "clipped",
        ),
        ([status(), state("running", active_alarm(severity="critical"))], "critical", "ok"),
        ([status(), state(), status(False)], "offline", "unknown"),
        ([state()], "unknown", "unknown"),
        ([status(), state(time=EARLY), event(1, time=LATE)], "warning", "ok"),
        ([status(), state(time=LATE), event(1, time=EARLY)], "normal", "ok"),
        ([status(), score(0.2), event(1), event(2, "cleared")], "normal", "ok"),
    ],
)
def test_an_asset_is_normal_only_on_current_evidence(messages, standing, sensors):
    (asset,) = overview_after(*messages).assets
    assert (asset.standing, asset.sensors) == (standing, sensors)


def test_a_dead_sensor_has_no_score_even_if_its_last_one_comes_late():
    (asset,) = overview_after(status(), state(), state("sensor-fault"), score(0.3)).assets
    assert asset.score is None


def test_the_score_of_a_model_goes_when_a_lesson_replaces_it():
    (topic, body), high = state(), score(20)
    old, new = ((topic, body | {"model": model}) for model in ("old", "new"))
    assert overview_after(status(), old, high, old).assets[0].standing == "pending"
    assert overview_after(status(), old, high, new).assets[0].standing == "normal"


def test_a_broken_link_makes_everything_unknown():
    deliver(plant := PlantState(), status(), state(), score(0.3))
    plant.mark_disconnected()
    (asset,) = build_overview(plant, "broker", "lost").assets
    assert (asset.standing, asset.score) == ("unknown", None)


def test_deleting_the_retained_messages_forgets_an_asset_and_its_device():
    deliver(plant := PlantState(), status(), state())
    plant.update(parse_message("judder/line3/pump/state", b""))
    deliver(plant, event(2, "cleared"))
    assert plant.devices["line3"].assets == {}
    plant.update(parse_message("judder/line3/status", b""))
    assert plant.devices == {}


@pytest.mark.parametrize(
    "payload",
    [
        b"\xff",
        b"[]",
        b"{",
        b'{"score": NaN}',
        b'{"score": "1"}',
        b'{"a":' + b"[" * 99999,
        b" " * 2_000_000,
    ],
    ids=range(7),
)
def test_a_payload_that_is_not_judders_is_refused(payload):
    with pytest.raises(ValueError):
        parse_message("judder/line3/pump/score", payload)


def test_the_number_of_assets_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ASSETS", 1)
    with pytest.raises(ValueError, match="more than 1 assets"):
        overview_after(state(), state(asset="fan"))


def test_a_trend_keeps_its_peaks_for_a_day_in_bounded_memory():
    history = ScoreHistory()
    for second in range(0, 3 * 86400, 20):
        history.add(second, 7.0 if second == 200_000 else 0.3)
    assert len(history.times) <= MAX_POINTS and max(history.scores) == 7
    assert 86400 < history.times[-1] - history.times[0] < 1.1 * 86400


def test_a_jump_in_seq_after_a_restore_is_no_gap():
    events = event(7), event(1_000_008, resumed=True), event(1_000_010)
    assert deliver(PlantState(), *events) == [0, 0, 1]


def test_the_screen_fits_puts_the_worst_first_and_keeps_text_as_text():
    text = "pump: [bold]x[/] \x1b[2J\nend"
    healthy = [state(asset=f"fan{n}") for n in range(99)]
    overview = overview_after(
        status(), status(False, "yard"), *healthy, event(1, text=text), event(4, text=text),
        state("running", active_alarm(text)),
    )  # fmt: skip
    console = Console(width=110, color_system=None)
    with console.capture() as capture:
        console.print(render_screen(overview, 24))
    lines = (shown := capture.get()).splitlines()
    assert len(lines) <= 24 and "\x1b" not in shown
    assert "Offline: yard" in shown and "gap: 2 missed" in shown and " more" in shown
    assert "[bold]x[/]" in next(line for line in lines if line.startswith("line3/"))
