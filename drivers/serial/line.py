"""The `line` protocol: text, one sample a line, as columns, key=value pairs or JSON."""

import json
import re
from collections.abc import Mapping
from typing import Any

from cellgauge.config.quantities import COLUMNS, quantity_named
from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import Item, Sample, garbled

LONGEST_LINE = 4096
_SHORT_KEYS = {"i": "current", "v": "voltage", "u": "voltage", "temp": "temperature"}
_PAIR = re.compile(r"([^\s=,;]+)\s*=\s*([^\s=,;]*(?:,\d+(?![^\s,;]))?)")


class LineCodec:
    def __init__(self, settings: SerialSource, mid_line: bool = False) -> None:
        """`mid_line` skips the first line, whose tail could pass for a whole one."""
        self._settings = settings
        self._columns = [quantity_named(column) for column in settings.columns]
        usual = {**{key: key for key in COLUMNS}, **{v: k for k, v in COLUMNS.items()}}
        self._keys = {k: q for k, q in (usual | _SHORT_KEYS).items() if q not in settings.keys}
        self._keys |= {key.lower(): quantity for quantity, key in settings.keys.items()}
        self._buffer = b""
        self._skipping = mid_line
        self._has_clock = False

    def feed(self, data: bytes, now_s: float) -> list[Item]:
        """`now_s` is the time of any sample that has none of its own."""
        *lines, self._buffer = re.split(rb"[\r\n]", self._buffer + data)
        items: list[Item] = []
        for line in lines:
            if self._skipping:
                self._skipping = False
            elif len(line) > LONGEST_LINE:
                items.append(_too_long(line))
            elif text := line.decode("utf-8", "replace").strip("\ufeff \t"):
                items += self._read(text, now_s)
        if len(self._buffer) > LONGEST_LINE:
            items += [] if self._skipping else [_too_long(self._buffer)]
            self._buffer, self._skipping = b"", True
        return items

    def _read(self, text: str, now_s: float) -> list[Item]:
        if text.startswith("#"):
            return []
        try:
            return [self._sample(self._fields(text), now_s)]
        except (ValueError, OverflowError, RecursionError) as error:
            return [garbled(text, str(error).partition(":")[0])]

    def _fields(self, text: str) -> dict[str, Any]:
        if text.startswith("{"):
            return self._named(json.loads(text))
        if "=" in text:
            return self._named(dict(_PAIR.findall(text)))
        separator = next((mark for mark in ";\t," if mark in text), None)
        values = text.removesuffix(separator or "").split(separator)
        # Only a last temperature may be left out. Any other count means lost or doubled bytes.
        least = len(self._columns) - (self._columns[-1] == "temperature")
        if not least <= len(values) <= len(self._columns):
            raise ValueError(f"expected the columns {', '.join(self._settings.columns)}")
        return {name: value for name, value in zip(self._columns, values, strict=False) if name}

    def _named(self, pairs: Mapping[str, Any]) -> dict[str, Any]:
        return {self._keys[k.lower()]: v for k, v in pairs.items() if k.lower() in self._keys}

    def _sample(self, fields: Mapping[str, Any], now_s: float) -> Sample:
        settings = self._settings
        current_a = _number(fields, "current") * settings.current_sign * settings.current_scale
        voltage_v = _number(fields, "voltage") * settings.voltage_scale
        has_temperature = fields.get("temperature") not in (None, "")
        temperature_c = _number(fields, "temperature") if has_temperature else None
        # Once a device has shown a clock, a line without it is damaged: never mix the two clocks.
        if self._has_clock or "time" in fields:
            now_s = _number(fields, "time") * settings.time_scale
            self._has_clock = True
        return Sample(now_s, current_a, voltage_v, temperature_c)


def _number(fields: Mapping[str, Any], name: str) -> float:
    if name not in fields:
        raise ValueError(f"no {name}")
    try:
        return float(str(fields[name]).replace(",", "."))
    except ValueError:
        raise ValueError(f"{name} is not a number") from None


def _too_long(line: bytes) -> Item:
    why = f"no line end in {LONGEST_LINE} bytes (wrong baud rate?)"
    return garbled(line[:40].decode("utf-8", "replace"), why)
