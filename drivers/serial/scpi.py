"""SCPI instruments: a query for each quantity, and a line of text in reply."""

import re

from cellgauge.config.sources import SerialSource
from cellgauge.drivers.samples import Item, Rejected, Sample, garbled
from cellgauge.drivers.serial.line import LinesCodec

_VALUE = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(?:(m?)[VA] ?(?:DC)?|C)?", re.ASCII
)
_NO_READING = 9e37
"""SCPI sends 9.9E37 for an overload, and 9.91E37 for "not a number"."""


class ScpiCodec(LinesCodec):
    reply_s = 2.0
    replies_say_what_they_are = False

    def __init__(self, settings: SerialSource, mid_line: bool = False) -> None:
        super().__init__(settings)
        self._queries = [(name, query) for name, query in settings.queries if query]
        self.requests = [f"{query.query}\n".encode() for _, query in self._queries]
        self._values: dict[str, float | None] = {}

    def query(self) -> bytes:
        request = super().query()
        self._buffer, self._skipping = b"", False
        if self._asked <= 0:
            self._values = {}
        return request

    @property
    def port(self) -> str:
        of_current = self._asked >= 0 and self._queries[self._asked][0] == "current"
        return (of_current and self._settings.current_port) or self._settings.port

    def _read(self, text: str, now_s: float) -> list[Item]:
        if not self.awaiting:
            self._values = {}  # The reply before this one may have been a late one.
            return [garbled(text, "a reply that was not asked for")]
        name, query = self._queries[self._asked]
        if text == query.query:  # An echo.
            return []
        self.awaiting = False
        parts = text.split(",")
        if query.field is None and len(parts) > 1:
            return [garbled(text, f"{query.query} gives several values; choose one with `field`")]
        at = (query.field or 1) - 1
        match = _VALUE.fullmatch(parts[at].strip()) if at < len(parts) else None
        if match is None:
            return [garbled(text, f"the reply to {query.query} is not a number")]
        value = float(match[1]) / (1000 if match[2] else 1)
        if abs(value) > _NO_READING and name != "temperature":
            return [Rejected("not_available", f"{query.query} gives an overload or no reading")]
        values = self._values
        values[name] = value if abs(value) < _NO_READING else None
        current_a, voltage_v = values.get("current"), values.get("voltage")
        if self._asked < len(self._queries) - 1 or current_a is None or voltage_v is None:
            return []
        return [Sample(now_s, current_a, voltage_v, values.get("temperature"))]
