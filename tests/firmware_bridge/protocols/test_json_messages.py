import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from judder.firmware_bridge.protocols.json_messages import MAX_DEPTH, JsonDecoder, parse_json
from judder.firmware_bridge.protocols.last_values import LastValues
from tests.support.sources import flatten_decoded, split_decoded

DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab0"), inner),
    max_leaves=8,
)


def decode(paths, *payloads, wait_for_all=False):
    decoder = JsonDecoder(paths.split(), (), LastValues(len(paths.split()), 1000), wait_for_all)
    return [item for payload in payloads for item in decoder.decode_message("", payload.encode())]


@pytest.mark.parametrize(
    ("paths", "payload", "samples"),
    [
        ("rpm", '{"rpm": 1800, "site": "a"}', [[1800]]),
        ("rpm", "1800.5", [[1800.5]]),
        ("rpm", '"1800.5"', [[1800.5]]),
        ("rpm", "+5\r\n", [[5]]),
        ("rpm", '\ufeff{"rpm": " 1e3 "}\0', [[1000]]),
        ("on", '{"on": true}', [[1]]),
        ("id", '{"id": 20260301001}', [[20260301001]]),
        ("d.rpm d.io.1", '{"d": {"rpm": 1, "io": [2, 3]}}', [[1, 3]]),
        ("tags[1].v", '{"tags": [{"v": 1}, {"v": 2}]}', [[2]]),
        ("Line3.VFD.v", '{"Line3.VFD": {"v": 4}, "Line3": {}}', [[4]]),
        ("Line3.VFD.v", '{"Line3": {}, "Line3.VFD": {"v": 4}}', [[4]]),
        ("x y t", '{"x": [1, 2], "y": ["3", 4], "t": 9}', [[1, 3, 9], [2, 4, 9]]),
        ("x y", '[{"x": 1, "y": 2}, {"x": 3, "y": 4}]', [[1, 2], [3, 4]]),
        ("s.x s.y", '{"s": [{"x": 1, "y": 2}, {"x": 3, "y": 4}]}', [[1, 2], [3, 4]]),
        ("s.*.0 s.*.1", '{"s": [[1, 2], [3, 4], [5, 6]]}', [[1, 2], [3, 4], [5, 6]]),
        ("x y", "[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
        ("x y", "[1, 2]", [[1, 2]]),
        ("a b", "{'a': .5, b: +5, 'c': 1.#QNAN, 'd': True}", [[0.5, 5]]),
        ("rpm", json.dumps('{"rpm": 1}'), [[1]]),
        ("on", "OFF", [[0]]),
        ("on", "True", [[1]]),
        ("heat", "21.5 °C", [[21.5]]),
        ("rpm", '{"rpm": {"value": 1, "unit": "rpm"}}', [[1]]),
        ("rpm", '{"rpm": 1, "a": -nan, "b": [inf, None], "c": "x, nan,]",}', [[1]]),
        ("x", "[1, 2]", [[1], [2]]),
    ],
)
def test_forms_that_gateways_publish(paths, payload, samples):
    assert flatten_decoded(decode(paths, payload)) == samples


def test_null_is_nan():
    assert math.isnan(flatten_decoded(decode("rpm", '{"rpm": null}'))[0][0])


@pytest.mark.parametrize(
    ("paths", "payload", "reason"),
    [
        ("rpm", '{"speed": 1}', "has no rpm"),
        ("rpm", '{"rpm": "1,800"}', "not numbers for rpm"),
        ("rpm", '{"rpm": {"min": 1}}', "not numbers for rpm"),
        ("rpm", '{"rpm": 1', "not JSON"),
        ("x y", "5", "not numbers for x, y"),
        ("x y", "[1, 2, 3]", "not numbers for x, y"),
        ("x y", '{"x": [1, 2], "y": [1, 2, 3]}', "cannot be lined up"),
        ("x y", '{"x": [1, 2]}', "cannot be lined up"),
    ],
)
def test_what_cannot_be_read_is_refused(paths, payload, reason):
    runs, (refusal,) = split_decoded(decode(paths, payload))
    assert not runs
    assert reason in refusal.reason


def test_a_record_that_lacks_a_field_does_not_shift_the_others():
    rows = flatten_decoded(decode("x y", '[{"x": 1}, {"x": 3, "y": 4}]'))
    assert math.isnan(rows[0][1])
    assert rows[1] == [3, 4]


def test_channels_in_separate_messages_hold_their_values():
    sent = ['{"a": 1}', '{"b": 2}', '{"a": 3}', '{"a": 5}', '{"b": 6}']
    assert flatten_decoded(decode("a b", *sent)) == [[1, 2], [3, 2], [5, 2], [5, 6]]
    assert flatten_decoded(decode("a b", *sent, wait_for_all=True)) == [[1, 2], [3, 2], [5, 6]]


def test_nesting_has_a_limit_that_brackets_in_text_do_not_count_towards():
    assert parse_json(b"[" * MAX_DEPTH + b"]" * MAX_DEPTH)
    assert parse_json(json.dumps(['\\"' + "[" * 99]).encode())
    for start in (b"", b'["' + b"]" * 99 + b'",'):
        with pytest.raises(ValueError, match="nested more than 32"):
            parse_json(start + b"[" * (MAX_DEPTH + 1))


@given(DOCUMENTS.map(json.dumps).map(str.encode) | st.binary(max_size=50))
@pytest.mark.parametrize("paths", [["a"], ["a", "b.0"], ["a.*.b", "0"]])
def test_any_message_is_read_or_refused_and_the_next_is_read(paths, payload):
    decoder = JsonDecoder(paths, (), LastValues(len(paths), 1000), False)
    runs, _ = split_decoded(decoder.decode_message("", payload))
    assert all(run.raw.shape[1] == len(paths) for run in runs)
    plain = json.dumps(dict.fromkeys(paths, 7)).encode()
    assert flatten_decoded(decoder.decode_message("", plain)) == [[7] * len(paths)]


def test_a_flag_counts_though_the_messages_before_it_had_none():
    plain, flagged = '{"x": 1, "y": 2}', '{"x": 1, "y": 2, "x_quality": "bad"}'
    rows = [item.raw.tolist()[0] for item in decode("x y", plain, plain, flagged, plain)]
    assert [math.isnan(x) for x, _ in rows] == [False, False, True, False]
    assert {y for _, y in rows} == {2}
