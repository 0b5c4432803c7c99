"""Defines the MQTT payloads, from which the JSON Schemas in `schemas/` are generated.

After changing one, run `python -m judder.edge.daemon.mqtt.payloads` to rewrite the schemas.
Fields may be added; none may be renamed or removed while `schema` stays 1.
"""

import json
import time
from datetime import datetime, timezone
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from judder.edge.diagnosis.findings import Finding

SCHEMAS = Path(__file__).with_name("schemas")

Timestamp = Annotated[str, Meta(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$")]
AlarmKind = Literal["anomaly", "sensor", "limit", "forecast", "unwatched", "feedback", "diagnosis"]
Severity = Literal["warning", "critical"]
LevelName = Literal["normal", "warning", "critical"]
EventName = Literal[
    "raised", "escalated", "updated", "cleared", "acknowledged", "verdict", "unshelved"
]
VerdictName = Literal["normal", "fault", "repaired", "shelve", "unshelve", "undo"]
DeploymentStep = Literal["ready", "receiving", "installing", "done", "refused"]
RequestId = Annotated[str, Meta(pattern=r"^[\w-]{1,64}$")]
QueryKind = Literal[
    "history", "trends", "evidence", "snapshot", "events", "now", "spectra", "verdicts"
]
StateName = Literal[
    "running", "warming", "stopped", "unfamiliar", "sensor-fault", "no-model", "learning"
]


def timestamp(seconds: float | None = None) -> str:
    """Format seconds since 1970, or the present, as every payload writes a time."""
    whole, micros = divmod(round(1e6 * (time.time() if seconds is None else seconds)), 10**6)
    return f"{_format_second(whole)}.{micros // 1000:03}Z"


@lru_cache(maxsize=16)
def _format_second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, timezone.utc).isoformat().removesuffix("+00:00")


def encode_payload(payload: object) -> bytes:
    """Encode a message as JSON, with each number that is not whole rounded to six digits."""
    if isinstance(payload, Score) and not payload.points:  # by far the most frequent
        score = payload.score and six_digits(payload.score)
        return msgspec.json.encode(msgspec.structs.replace(payload, score=score))
    return msgspec.json.encode(_rounded(msgspec.to_builtins(payload)))


def six_digits(value: float) -> float:
    return float(f"{value:.6g}")


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_rounded, value))
    return six_digits(value) if isinstance(value, float) else value


class Payload(msgspec.Struct, frozen=True, kw_only=True, tag_field="schema", tag=1):
    """The base of every whole message. A number that is not finite is sent as null."""


class Contribution(msgspec.Struct, frozen=True):
    """A feature's share of a score, with its value and what the model expected."""

    name: str
    share: float | None
    value: float | None
    expected: float | None
    text: str = ""  # for an anomaly: the same in words, with units


class AlarmCondition(msgspec.Struct, frozen=True, kw_only=True):
    """What is wrong, as a watcher reports it: the part of an `Event` that describes the fault."""

    kind: AlarmKind
    cause: str
    text: str  # without the asset's name, which is put in front
    severity: Severity = "warning"
    channel: str | None = None
    source: str | None = None
    sample: int | None = None
    score: float | None = None
    model: str | None = None
    top: tuple[Contribution, ...] = ()
    findings: tuple[Finding, ...] = ()
    expected_time: str | None = None
    snapshot: str | None = None
    channels: tuple[str, ...] = ()
    point: str | None = None
    points: tuple[str, ...] = ()
    snapshots: dict[str, str] = {}


class Event(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/alarm: one step in the life of an alarm."""

    id: str  # the same on a redelivery and never otherwise, so drop an id that you have seen
    seq: Annotated[int, Meta(ge=1)]  # counts the device's events from 1, across restarts
    alarm_id: str  # shared by all the events of one alarm
    device: str
    asset: str
    kind: AlarmKind
    cause: str
    channel: str | None
    event: EventName
    severity: Severity  # it never steps down, so `cleared` has the highest that was reached
    time: Timestamp
    # the window's last sample, counted from the daemon's start; lost samples count
    sample: int | None
    score: float | None  # 1 is the threshold
    model: str | None  # the id of the bundle
    top: tuple[Contribution, ...]  # up to three features that contribute most, each a Contribution
    text: str  # one short sentence that says what is wrong
    source: str | None = None
    findings: tuple[Finding, ...] = ()  # the likely faults with their evidence, each a Finding
    # with a forecast: when the threshold or the limit is due to be crossed
    expected_time: Timestamp | None = None
    snapshot: str | None = None  # the name of its recording on the device
    verdict: VerdictName | None = None  # with the event `verdict`, unless that was refused
    by: str | None = None  # who acknowledged it, or gave the verdict
    verdict_id: str | None = None  # with the event `verdict`: the `id` of the verdict it answers
    channels: tuple[str, ...] = ()  # every channel that the alarm has covered so far
    # `seq` has jumped just before this event, after a restore or damage; the jump is no gap
    resumed: bool = False
    point: str | None = None  # the measuring point where it is strongest, if it is at any
    points: tuple[str, ...] = ()  # every point that the alarm has covered so far
    snapshots: dict[str, str] = {}  # by point


class ActiveAlarm(msgspec.Struct, frozen=True, kw_only=True):
    """An alarm that has been raised and has not cleared."""

    alarm_id: str
    kind: AlarmKind
    cause: str
    channel: str | None
    severity: Severity
    since: Timestamp
    text: str
    acknowledged: bool = False
    shelved: bool = False
    shelved_until: Timestamp | None = None
    source: str | None = None
    findings: tuple[Finding, ...] = ()
    channels: tuple[str, ...] = ()
    gone: bool = False  # it is shelved, and its cause has gone
    point: str | None = None
    points: tuple[str, ...] = ()
    snapshots: dict[str, str] = {}


class LearningState(msgspec.Struct, frozen=True, kw_only=True):
    """How far an asset with `learn = true` has come."""

    share: float  # of its first baseline, from 0 to 1
    text: str
    steps: int = 0  # since the first baseline
    known: dict[str, tuple[float, float]] = {}  # the range of each context signal
    hears: tuple[str, ...] = ()  # the least change in each channel that raises an alarm
    refusal: str | None = None  # why its latest rows were not learned


class PointState(msgspec.Struct, frozen=True, kw_only=True):
    """One measuring point of an asset."""

    name: str
    label: str | None = None
    state: StateName = "warming"
    alarm: LevelName = "normal"
    model: str | None = None  # the id of its own model, within the asset's bundle
    learning: LearningState | None = None


class AssetState(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/state: it holds only while the device's status is online."""

    time: Timestamp
    state: StateName
    alarm: LevelName  # the worst of `alarms`, but for those that are `gone`
    # each an ActiveAlarm; a shelved one stays listed even if its cause has gone
    alarms: tuple[ActiveAlarm, ...]
    model: str | None
    learning: LearningState | None = None  # with `learn = true`
    points: tuple[PointState, ...] = ()  # each a PointState, if it has several


class Score(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/score: 1.0 is the threshold; null where nothing was judged."""

    time: Timestamp
    sample: int  # the last sample of the one window that was scored
    state: StateName
    score: float | None  # the highest of its points' latest
    point: str | None = None  # which that is, if it has several
    points: dict[str, float | None] = {}  # the latest of each


class Forecast(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/forecast: value n, from 1, is for `time` + n × `step` seconds."""

    time: Timestamp
    sample: int
    model: str
    step: float | None  # seconds; null without a sample rate
    values: dict[str, list[float | None]]  # by target
    expected_time: Timestamp | None


class AssetStatus(msgspec.Struct, frozen=True, kw_only=True):
    """What judges an asset, and how much it has done since the daemon started."""

    model: str | None
    backend: str | None
    backend_reason: str | None
    # `windows`; `overloads` of its queue, and the samples `dropped` by them; `errors` in judging
    counters: dict[str, int]
    # by feature, how far its baseline has moved from training, in dB or in its own unit
    drift: dict[str, float] = {}
    criticality: str = "normal"  # as the site file states it
    template: str | None = None  # likewise; the service compares the machines of one template
    has_limits: bool = False  # which watch it even without a model
    late_seconds: int = 0  # by which its samples are judged late, if that is a problem


class Status(Payload, frozen=True, kw_only=True, omit_defaults=True):
    """judder/<device>/status. The will has only `online` and `version`."""

    online: bool  # true once the sources are opened and subscribed
    version: str
    time: Timestamp | None = None
    backend: str | None = None  # "cpu", "tensorrt" or "cpu+tensorrt"
    backend_reason: str | None = None
    kernel: str | None = None  # starts with "compiled", or with "python" and then says why
    protocol: str | None = None  # "5" or "3.1.1"
    problems: tuple[str, ...] | None = None  # what is wrong with the device itself, in words
    # the sums of those below, and `seq`, `events_waiting`, `events_dropped`, `scores_dropped`,
    # `snapshots_lost`, `connections`, `reloads`, and `seq_resumed_at`: where `seq` last jumped to
    counters: dict[str, int] | None = None
    # for each: `samples`, `lost`, `gaps`, `refused` as damaged, `ignored` as not its own,
    # `restarts` and `reopenings`
    sources: dict[str, dict[str, int]] | None = None
    assets: dict[str, AssetStatus] | None = None  # each an AssetStatus
    accepts: tuple[str, ...] | None = (
        None  # the last levels of the topics that it takes requests on
    )
    answers: tuple[str, ...] | None = None  # each `what` of a Query that it knows


class Acknowledgement(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/ack: sent to a device, by a person who has seen an alarm."""

    alarm_id: Annotated[str, Meta(max_length=64)]
    by: Annotated[str, Meta(max_length=100)] | None = None  # who has seen it


class Feedback(Payload, frozen=True, kw_only=True, rename={"duration": "for"}):
    """judder/<device>/<asset>/feedback: sent to a device, by a person who has looked."""

    verdict: VerdictName
    duration: Annotated[str, Meta(max_length=40)] | None = None  # to shelve, or to learn afresh
    by: Annotated[str, Meta(max_length=100)] | None = None
    alarm_id: Annotated[str, Meta(max_length=64)] | None = None  # by default, the anomaly
    force: bool = False  # learn it even if the health check objects
    # the answer has it as `verdict_id`; a verdict that comes again is only answered again
    id: RequestId | None = None
    undoes: RequestId | None = None  # with `undo`: the id of what to take back


class DeployRequest(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/deploy: sent to a device by `judder deploy`."""

    id: RequestId
    order: bytes  # MessagePack, which is read only once the signature has been verified
    signature: bytes


class DeployReply(Payload, frozen=True, kw_only=True):
    """judder/<device>/<asset>/deployment: the device's answer to the request with this `id`."""

    id: RequestId
    step: DeploymentStep
    challenge: str  # for the next deployment
    received: int  # bytes
    model: str | None
    text: str  # why it was refused; or, once it is done, which lessons it has ended


class Query(Payload, frozen=True, kw_only=True):
    """judder/<device>/query: asks a device for one piece of some data about its assets."""

    id: RequestId  # the same for every piece
    asset: Annotated[
        str, Meta(max_length=64)
    ]  # `events` are those of the device, so there it is ""
    # a snapshot is answered with its file, and the others with JSON
    what: QueryKind
    offset: Annotated[int, Meta(ge=0, le=1 << 40)] = 0  # the first byte that is wanted
    seconds: Annotated[float, Meta(ge=60, le=1e8)] = 3600  # of history
    until: Annotated[float, Meta(ge=0, le=1e10)] | None = None  # in seconds since 1970; or now
    snapshot: Annotated[str, Meta(max_length=120)] | None = None
    channel: Annotated[str, Meta(max_length=400)] | None = None
    first_seq: Annotated[int, Meta(ge=1, le=1 << 53)] = 1  # of the `events` that are wanted
    last_seq: Annotated[int, Meta(ge=1, le=1 << 53)] | None = None  # by default, the latest
    point: Annotated[str, Meta(max_length=64)] | None = None  # of a history; by default, the first


class Reply(Payload, frozen=True, kw_only=True):
    """judder/<device>/reply: a piece of a snapshot's file, or of JSON that zlib has compressed."""

    id: RequestId
    offset: int
    size: int = 0  # of the whole
    data: bytes = b""
    error: str | None = None


# By the last level of the topic.
PAYLOADS: dict[str, type[Payload]] = {
    "status": Status,
    "score": Score,
    "state": AssetState,
    "alarm": Event,
    "forecast": Forecast,
    "ack": Acknowledgement,
    "feedback": Feedback,
    "deploy": DeployRequest,
    "deployment": DeployReply,
    "query": Query,
    "reply": Reply,
}


def schema_text(name: str) -> str:
    """Return the JSON Schema of the payload whose topic ends in `name`."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    schema = json.loads(json.dumps(msgspec.json.schema(PAYLOADS[name])), object_hook=_null_last)
    return json.dumps(dialect | schema, indent=2) + "\n"


def _null_last(part: dict[str, list[object]]) -> dict[str, list[object]]:
    """Put null last among a field's types, since the versions of msgspec differ in that."""
    part.get("anyOf", []).sort(key=lambda choice: choice == {"type": "null"})
    return part


if __name__ == "__main__":
    for level in PAYLOADS:
        (SCHEMAS / f"{level}.json").write_text(schema_text(level))
