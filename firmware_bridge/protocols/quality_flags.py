"""Finds the quality flag that stands beside a value in a message, and says whether it is bad."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

from judder.common.missing import judge_quality, names_a_fault, quality_number

# Keys are compared in lower case and without separators. These name no signal of their own.
VALUE_KEYS = (
    "value", "v", "val", "tagvalue", "vb", "body", "doublevalue", "floatvalue", "integervalue",
    "intvalue", "booleanvalue",
)  # fmt: skip
# These keys are about the data wherever they stand, also within a key such as `rms_quality_code`.
FLAG_KEYS = ("quality", "qc", "statuscode", "valid")
FLAG_STARTS, FLAG_ENDS = "data|tag|item|opc|opcua|ua|is", "code|string|text|name|status|flag"
# These are so only beside a bare value. Beside `rpm`, they may be a flow and a drive's state.
SHORT_FLAG_KEYS = ("q", "status", "sts", "good", "success")
STATUS_KEYS = ("status", "sts", "statuscode")  # where 0 means good, as in OPC UA
SWITCH_KEYS = ("valid", "good", "success")
CODE_KEYS = ("symbol", "code", "name", "level", "status", "isgood", "value")  # in a flag's object
# What is an OPC status wherever it stands: its name, or an uncertain or bad code in hexadecimal.
OPC_STATUS = re.compile(r"(?i)(?:bad|uncertain).*|[48][01][\da-f]{2}0000")
DA_GOOD, UA_BAD = 192, 0x8000_0000


def plain(key: str) -> str:
    return key.lower().replace("_", "").replace("-", "").replace(".", "").replace(" ", "")


class QualityFlags:
    """Judges the flags in one source's messages, and remembers what its numbers mean.

    A flag of 0 is bad in OPC DA and good in OPC UA, so it is read by the flags that came before.
    """

    def __init__(self, channels: Iterable[str] = ()) -> None:
        """A key among `channels` is a signal, whatever its name."""
        signals = frozenset(channels)
        self._flag_keys = lru_cache(16 + 2 * len(signals))(partial(_flag_keys, signals))
        self._seen: dict[str, set[int]] = {}  # by the kind of key, the flags that settle the others

    def are_absent(self, record: Mapping[str, Any], keys: Sequence[str]) -> bool:
        """Tell whether a record holds no flag for any of these keys."""
        names = tuple(record)
        return not any(self._flag_keys(names, key) for key in keys)

    def checked(self, record: Mapping[str, Any], key: str, value: Any) -> Any:
        """Return the value of a record's key, with None wherever a flag in the record is bad."""
        for flag_key, kind in self._flag_keys(tuple(record), key):
            flag, bare = record[flag_key], plain(key) in VALUE_KEYS
            if not isinstance(value, list):
                value = None if self._is_bad(kind, flag, bare, value) else value
            elif isinstance(flag, list) and len(flag) == len(value):
                pairs = zip(flag, value, strict=True)
                value = [None if self._is_bad(kind, f, bare, v) else v for f, v in pairs]
            elif self._is_bad(kind, flag, bare, value):
                value = [None] * len(value)
        return value

    def _is_bad(self, kind: str, flag: Any, bare: bool, value: Any) -> bool:
        if isinstance(flag, dict):
            parts = {plain(key): each for key, each in flag.items()}
            flag = next((parts[key] for key in CODE_KEYS if key in parts), None)
        if not isinstance(flag, str | float | int):
            return False
        number = quality_number(flag)
        if kind in SHORT_FLAG_KEYS and not bare:
            return bool(OPC_STATUS.fullmatch(f"{number:x}" if number else str(flag)))
        if number is None:
            return judge_quality(flag) is False
        if kind in SWITCH_KEYS:
            return number == 0
        seen = self._seen.setdefault(kind, set())
        if number == DA_GOOD or (number == 0 and value != 0 and not seen):
            seen.add(number)
        elif number:
            seen.add(UA_BAD if judge_quality(number) is False else 1)
        if 0 < number < 256 and not (bare or names_a_fault(number)):
            return False  # it may be the quality of a radio link
        if (good := judge_quality(number, seen)) is not None:
            return not good
        # No OPC code has shown the convention. A 0 is good only if the first real value had it.
        failed = names_a_fault(number) and (bare or value == 0) if number else 0 not in seen
        return failed and kind not in STATUS_KEYS


def _flag_keys(channels: frozenset[str], keys: tuple[str, ...], key: str) -> list[tuple[str, str]]:
    """Return the keys that may hold a flag for `key`, each with its kind."""
    flag_key = re.compile(
        rf"(?:{re.escape(plain(key))}|{FLAG_STARTS})?({'|'.join(FLAG_KEYS)})(?:{FLAG_ENDS})?"
        rf"|(?:is)?({'|'.join(SHORT_FLAG_KEYS)})"
    )
    return [
        (other, found[1] or found[2])
        for other in keys
        if (found := flag_key.fullmatch(plain(other))) and other != key and other not in channels
    ]
