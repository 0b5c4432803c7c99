"""Tests the pipeline's decisions, with a model whose score can be read off the samples."""

from functools import cache
from operator import attrgetter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from judder.edge.backends.cpu import CpuBackend
from judder.edge.dsp.framing import Framing
from judder.edge.dsp.screening import Bounds
from judder.edge.dsp.signals import PRESENT, RunningCondition, Signals
from judder.edge.pipeline import Pipeline
from tests.support.daemon import CHANNELS, SCALE, counts, pump_bundle
from tests.support.plain import cut, pipeline

NAN = np.nan
RAW = Signals(("x",), ("x",))
DRIVEN = Signals(("x",), ("x",), ("rpm",), running=RunningCondition("rpm", ">", 100))
CYCLIC = Signals(("x",), ("x",), cycle_timer="timer")
FAMILIAR = Bounds(low=(900,), high=(1100,))


def push(pipe, **columns):
    return pipe.push({name: np.array(values, float) for name, values in columns.items()})


def states(decisions):
    return [decision.fault or decision.state.value for decision in decisions]


def events(decisions):
    return [(decision.sample, decision.event) for decision in decisions if decision.event]


def scores(decisions):
    return pytest.approx([decision.score for decision in decisions], 1e-4, nan_ok=True)


def assert_alike(found, wanted):
    facts = attrgetter("sample", "state", "alarm", "fault", "event")
    assert list(map(facts, found)) == list(map(facts, wanted))
    assert [decision.score for decision in found] == scores(wanted)


def eventful(seed):
    """A stream with cycles, stops, an unfamiliar speed, a stuck interval, NaNs and a fault."""
    random, steps = np.random.default_rng(seed), np.arange(3000)
    x, rpm = random.normal(0, 0.3, 3000), np.full(3000, 1000.0)
    for column, value, length in [(rpm, 0, 90), (rpm, 2000, 60), (x, 0.1, 99), (x, NAN, 2)]:
        column[random.integers(3000) :][:length] = value
    x[random.integers(3000) :][:300] *= 20
    return {"x": x, "rpm": rpm, "timer": steps % 200.0}


def judged(kind, blocks):
    signals = Signals(
        ("x",), ("x.std", "x.mean"), ("rpm",), 100, 16, 8, DRIVEN.running, cycle_timer="timer"
    )
    pipe = pipeline(signals, Framing(kind, 26, warmup=2), Bounds((900,), (1100,), (1,)))
    return [decision for block in blocks for decision in pipe.push(block)]


KINDS = st.sampled_from(["sliding", "cycle", "cycle-rows"])


@given(KINDS, st.integers(0, 1000), st.lists(st.integers(0, 3000), min_size=1, max_size=30))
def test_decisions_do_not_depend_on_how_the_samples_are_cut(kind, seed, cuts):
    columns = eventful(seed)
    assert_alike(judged(kind, cut(columns, cuts)), judged(kind, [columns]))


@given(KINDS, st.integers(0, 1000), st.integers(300, 2999))
def test_no_decision_depends_on_a_later_sample(kind, seed, end):
    columns = eventful(seed)
    early = judged(kind, [next(cut(columns, [end]))])
    assert early and end - early[-1].sample <= (8 if kind == "sliding" else 208)
    assert_alike(early, judged(kind, [columns])[: len(early)])


@cache
def with_auto(cuts):
    bundle, samples = pump_bundle(), SCALE * np.r_[counts(60), counts(40, fault=1)]
    pipe = Pipeline(bundle, CpuBackend(bundle.graph))
    blocks = cut(dict(zip(CHANNELS, samples.T, strict=True)), cuts)
    return [decision for block in blocks for decision in pipe.push(block)]


@given(st.lists(st.integers(0, 12800), min_size=1, max_size=30))
def test_the_default_detector_does_not_depend_on_the_cuts_either(cuts):
    assert [event for _, event in events(with_auto(()))] == ["raised"]
    assert_alike(with_auto(tuple(cuts)), with_auto(()))


def test_bad_data_outranks_a_stop_and_a_stop_the_context():
    decisions = push(
        pipeline(DRIVEN, bounds=FAMILIAR),
        x=[0.5, 9, 9, NAN, 9, 0.5],
        rpm=[1000, 2000, 0, 0, NAN, 1100],
    )
    wanted = ["running", "unfamiliar", "stopped", ("nan", "x"), ("nan", "rpm"), "running"]
    assert states(decisions) == wanted and scores(decisions) == [0.5, NAN, NAN, NAN, NAN, 0.5]


def test_a_slow_channel_is_stuck_only_after_its_limit_and_not_at_a_stop():
    pipe = pipeline(DRIVEN, bounds=Bounds(stuck_after=(2,)))
    decisions = push(pipe, x=[0.5, 0.5, 0.5, 0.5, 0.6], rpm=[1000, 1000, 1000, 0, 1000])
    assert states(decisions) == ["running", "running", ("stuck", "x"), "stopped", "running"]
    assert set(states(push(pipeline(RAW, bounds=Bounds(stuck_after=(0,))), x=[0] * 9))) == {
        "running"
    }


@pytest.mark.parametrize("offset", range(8))
def test_the_edges_of_a_stuck_interval_raise_no_anomaly(offset):
    x = np.random.default_rng(0).normal(0, 0.1, 400)
    x[100 + offset : 200 + offset] = 50
    signals = Signals(("x",), ("x.std",), window=16, hop=8)
    decisions = push(pipeline(signals, Framing(history=8), Bounds(stuck_after=(1,))), x=x)
    later = [decision for decision in decisions if decision.sample > 130]
    assert not events(decisions) and set(states(later)) == {("stuck", "x"), "running"}
    assert np.nanmax([decision.score for decision in later]) < 0.2


@pytest.mark.parametrize(
    ("running", "state"),
    [
        (RunningCondition("rpm", ">", 100), "stopped"),
        (RunningCondition("x", ">", 0.1, "std"), ("stuck", "x")),
    ],
)
def test_a_flat_signal_is_a_stop_only_if_another_channel_says_so(running, state):
    signals = Signals(("x",), ("x.std",), window=8, hop=8, running=running)
    pipe = pipeline(signals, bounds=Bounds(stuck_after=(1,)))
    assert states(push(pipe, x=[0] * 8, rpm=[0] * 8)) == [state]


def test_a_score_that_is_not_a_number_is_a_fault_and_clears_nothing():
    pipe = pipeline(RAW)
    push(pipe, x=[2] * 3)
    run = pipe.backend.run
    pipe.backend.run = lambda windows: run(windows * NAN)
    decisions = push(pipe, x=[0] * 5)
    assert set(states(decisions)) == {("model", None)} and decisions[-1].alarm == "warning"


def test_an_alarm_outlasts_a_stop_and_says_what_changed():
    decisions = push(pipeline(DRIVEN), x=[2] * 3 + [0] * 10, rpm=[1000] * 5 + [0] * 5 + [1000] * 3)
    assert events(decisions) == [(2, "raised"), (10, "cleared")]
    assert {decision.alarm for decision in decisions[2:10]} == {"warning"}
    assert decisions[2].explanation.text == "x is 2, expected about 0 at 1000 rpm"
    assert decisions[2].top == "x"


def test_a_stop_starts_the_delay_again_and_an_isolated_bad_row_only_pauses_it():
    assert not events(push(pipeline(DRIVEN), x=[2] * 5, rpm=[1000, 1000, 0, 1000, 1000]))
    assert events(push(pipeline(RAW), x=[2, 2, NAN, 2])) == [(3, "raised")]


def test_a_short_history_is_padded_at_the_front():
    pipe = pipeline(RAW, Framing(history=3, warmup=2))
    assert states(push(pipe, x=[1, 2, 3, 4])) == ["warming", "running", "running", "running"]
    seen = np.array(pipe.backend.seen)
    assert seen[:, :, 0].tolist() == [[1, 1, 2], [1, 2, 3], [2, 3, 4]]
    assert seen[:, :, PRESENT].tolist() == [[0, 1, 1], [1, 1, 1], [1, 1, 1]]


@pytest.mark.parametrize(("bad", "score"), [(3, 4), (4, 2)])
def test_a_history_bridges_a_few_bad_rows(bad, score):
    assert push(pipeline(RAW, Framing(history=2)), x=[6, *[NAN] * bad, 2])[-1].score == score


def test_no_history_spans_a_gap_or_a_stop():
    pipe = pipeline(DRIVEN, Framing(history=4))
    assert push(pipe, x=[8, 8, 2], rpm=[1000, 0, 1000])[-1].score == 2
    pipe.gap(10)
    (decision,) = push(pipe, x=[6], rpm=[1000])
    assert (decision.sample, decision.score) == (13, 6)


def test_a_cycle_gets_one_verdict_at_its_last_row_once_the_next_starts():
    pipe = pipeline(CYCLIC, Framing("cycle", history=4, warmup=2))
    assert push(pipe, x=[1, 2, 3], timer=[0, 1, 2]) == []
    decisions = push(pipe, x=[4, NAN, 6, NAN, 7, 9], timer=[0, 1, 2, 0, 1, 0]) + list(pipe.flush())
    assert [decision.sample for decision in decisions] == [2, 5, 7, 8]
    assert states(decisions) == ["running", "running", ("nan", "x"), "warming"]
    assert scores(decisions) == [2, 5, NAN, NAN]
    assert pipe.backend.seen[0][:, [0, PRESENT]].T.tolist() == [[1, 2, 3, 3], [1, 1, 1, 0]]


def test_a_cycle_that_never_ends_is_a_fault():
    pipe = pipeline(CYCLIC, Framing("cycle", history=4))
    decisions = push(pipe, x=[0] * 12, timer=[*range(9), 0, 1, 0])
    assert states(decisions) == [("endless-cycle", None)] * 3 + ["running"]


def test_cycle_rows_are_each_scored_a_cycle_late():
    pipe = pipeline(CYCLIC, Framing("cycle-rows", history=4))
    decisions = push(pipe, x=[1, NAN, 3, 4, 5], timer=[0, 1, 2, 0, 1])
    assert scores(decisions) == [1, NAN, 3] and scores(list(pipe.flush())) == [4, 5]


def test_a_first_cycle_that_an_id_joined_midway_raises_no_alarm():
    signals = Signals(("x",), ("x",), cycle_id="id")
    pipe = pipeline(signals, bounds=Bounds(longest_cycle=5))
    assert events(push(pipe, x=[2] * 8, id=[1] * 4 + [2] * 4)) == [(6, "raised")]
