"""Finds each channel's numbers in a JSON document: by a path, or by its name in a list of tags."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from judder.common.arrays import Array
from judder.common.missing import says_no_value
from judder.firmware_bridge.protocols.binary import BinaryLayout
from judder.firmware_bridge.protocols.json_paths import ABSENT, dotted, find_path
from judder.firmware_bridge.protocols.number_text import QUANTITY, to_number
from judder.firmware_bridge.protocols.quality_flags import (
    FLAG_KEYS,
    SHORT_FLAG_KEYS,
    VALUE_KEYS,
    QualityFlags,
    plain,
)

HEX_TEXT = re.compile(r"(?i)(?![1-9](?-i:e)\d$)(?=\d*[a-f])[\da-f]+|0\d(?:\d\d){3,}")
# The keys of one entry in a list of tags, in lower case and without separators.
NAME_KEYS = (
    "name", "tagname", "displayname", "browsename", "tag", "id", "tagid", "key", "n", "metric",
    "variable", "label", "nodeid",
)  # fmt: skip
TIME_KEYS = ("t", "ts", "time", "timestamp", "sourcetimestamp", "servertimestamp")
CHANGING_KEYS = VALUE_KEYS + FLAG_KEYS + SHORT_FLAG_KEYS + TIME_KEYS
MAX_REMEMBERED_TAGS = 1000

Column = Array | tuple[float]  # a lone number is much quicker without an array


class AmbiguousValue(ValueError):
    """A value that could be read in two ways. Its text is a noun phrase that names the remedy."""


class Tag(NamedTuple):
    """An object that names its own value, such as `{"id": "speed", "v": 1480}`."""

    list_path: str  # of the list that holds it
    position: int
    names: tuple[str, ...]  # any of which a channel may give
    record: dict[str, Any]

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def identity(self) -> tuple[str, dict[str, Any]]:
        """What tells it from another tag of the same name."""
        rest = {key: each for key, each in self.record.items() if plain(key) not in CHANGING_KEYS}
        return self.list_path, rest


def find_tags(node: Any, path: str = "", position: int | None = None) -> Iterator[Tag]:
    """Yield the tags in a document. `position` is the node's own, if it is an item of a list."""
    if isinstance(node, dict):
        fields = {plain(key): value for key, value in node.items()}
        names = tuple(fields[key] for key in NAME_KEYS if isinstance(fields.get(key), str))
        has_value = any(key in fields for key in VALUE_KEYS)
        if names and (has_value or any(key in fields for key in FLAG_KEYS)):
            yield Tag(path, position or 0, names, node)
        if names and has_value and not isinstance(fields.get("body"), dict | list):
            return
    inside = path if position is None else f"{path}.{position}"
    if len(inside) > 1024:  # longer than any path in a site file
        return
    if isinstance(node, dict):
        for key, child in node.items():
            if isinstance(child, dict | list):
                yield from find_tags(child, dotted(f"{inside}.{key}"))
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        for index, child in enumerate(node):
            yield from find_tags(child, inside, index)


class JsonFields:
    """Reads the channels of one source from its documents."""

    def __init__(self, paths: Sequence[str], layout: BinaryLayout | None = None) -> None:
        self._paths, self._layout = [dotted(path) for path in paths], layout
        self._flags = QualityFlags(path.rpartition(".")[2] for path in self._paths)
        self._indexed = any(step.isdecimal() for path in self._paths for step in path.split("."))
        self._tag_positions: dict[tuple[str, str], int] = {}
        self._hex_lengths: dict[str, int] = {}  # by path, of the last text that was hexadecimal

    def columns(self, document: Any, channels: Sequence[int]) -> dict[int, Column]:
        """Return the samples of those channels that the document has, or raise ValueError."""
        if isinstance(document, dict) and not (self._indexed or self._layout):
            paths = [self._paths[channel] for channel in channels]
            values: list[Any] = list(map(document.get, paths))  # usually they are plain numbers
            if set(map(type, values)) == {float} and self._flags.are_absent(document, paths):
                return dict(zip(channels, zip(values, strict=True), strict=True))
        found = {c: find_path(document, self._paths[c], self._flags) for c in channels}
        if self._indexed or ABSENT in found.values():
            self._add_tags(found, list(find_tags(document)))
            found = {channel: value for channel, value in found.items() if value is not ABSENT}
        columns = self._unpack(found) if self._layout else {}
        for channel in found.keys() - columns.keys():
            if isinstance(value := found[channel], float):
                columns[channel] = (value,)
            else:
                columns[channel] = self._to_array(value, self._paths[channel], 1).reshape(-1)
        if columns or _has_names(document):
            return columns
        if self._layout:
            return self._unpack(dict.fromkeys(channels, document))
        rows, width = self._to_array(document, "", axes=2), len(channels)
        if (rows.ndim == 2 or width > 1) and rows.shape[-1:] != (width,):
            raise ValueError
        return dict(zip(channels, rows.reshape(-1, width).T, strict=True))

    def _add_tags(self, found: dict[int, Any], tags: list[Tag]) -> None:
        """Fill in the channels that are named in lists of tags."""
        self._check_positions(tags)
        by_path: dict[str, list[Tag]] = {}
        for tag in tags:
            whole_names = (f"{tag.list_path}.{name}" for name in tag.names)
            for path in set(map(dotted, (*tag.names, *whole_names))):
                if path in self._paths:
                    by_path.setdefault(path, []).append(tag)
        named = {
            channel: by_path[path]
            for channel, value in found.items()
            if value is ABSENT and (path := self._paths[channel]) in by_path
        }
        # Updates that were queued make several samples only if every channel has as many.
        counts = {len(updates) for updates in named.values()}
        aligned = len(named) == len(self._paths) and len(counts) == 1 and counts != {1}
        for channel, (first, *later) in named.items():
            if any(tag.identity != first.identity for tag in later):
                raise AmbiguousValue(
                    f'several tags called {self._paths[channel]}; give one\'s path in "fields"'
                )
            values = [find_path(tag.record, "", self._flags) for tag in (first, *later)]
            found[channel] = values if aligned else values[-1]

    def _check_positions(self, tags: list[Tag]) -> None:
        """Refuse a path such as `values.0.v` when it leads to a tag that used to be elsewhere."""
        for tag in tags[:MAX_REMEMBERED_TAGS] if self._indexed else ():
            key, start = (tag.list_path, tag.name), dotted(f"{tag.list_path}.{tag.position}.")
            if len(self._tag_positions) < MAX_REMEMBERED_TAGS and len(tag.name) <= 1024:
                self._tag_positions.setdefault(key, tag.position)
            moved = self._tag_positions.get(key, tag.position) != tag.position
            if moved and any(path.startswith(start) for path in self._paths):
                raise AmbiguousValue('tags in a changing order; give their names in "fields"')

    def _unpack(self, found: dict[int, Any]) -> dict[int, Column]:
        """Unpack the fields that hold bytes. Channels with the same field share its bytes."""
        assert self._layout
        sharing: dict[int, list[int]] = {}
        for channel, value in found.items():
            if isinstance(value, str if self._layout.encoding else list):
                sharing.setdefault(id(value), []).append(channel)
        columns: dict[int, Column] = {}
        for channels in sharing.values():
            value = found[channels[0]]
            payload = value.encode() if isinstance(value, str) else _to_bytes(value)
            try:
                unpacked = self._layout.unpack(payload, channels)
            except ValueError as error:
                raise AmbiguousValue(str(error)) from None
            with np.errstate(invalid="ignore"):  # a signalling NaN
                columns |= {c: v.astype(float) for c, v in zip(channels, unpacked, strict=True)}
        return columns

    def _to_array(self, value: Any, path: str, axes: int) -> Array:
        """Convert numbers, also in strings, to an array; true and "ON" are 1, and null is NaN."""
        numbers = np.array(self._without_text(value, path), float)
        if numbers.ndim > axes:
            raise ValueError
        return numbers

    def _without_text(self, value: Any, path: str) -> Any:
        if isinstance(value, list) and set(map(type, value)) != {float}:
            return [self._without_text(item, path) for item in value]
        if not isinstance(value, str):
            return value
        text = value.strip()
        if not (quantity := QUANTITY.fullmatch(text)) and says_no_value(text):
            return None
        if re.fullmatch(r"(?i)0x[\da-f]{1,8}", text):
            return int(text, 16)
        # After "03E9", the same field's "0400" is not 400.
        digits = text.isdecimal() and len(text) == self._hex_lengths.get(path)
        if digits or HEX_TEXT.fullmatch(text):
            self._hex_lengths[path] = len(text)
            raise AmbiguousValue(f'the hex text {text[:20]}, which needs encoding = "hex"')
        if not quantity:
            raise ValueError
        return to_number(quantity[1])


def _has_names(document: Any) -> bool:
    return isinstance(document[0] if isinstance(document, list) and document else document, dict)


def _to_bytes(values: list[Any]) -> bytes:
    if not all(isinstance(value, float) and value.is_integer() for value in values):
        raise ValueError
    return bytes(map(int, values))
