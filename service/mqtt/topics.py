"""Topics and payloads. docs/mqtt.md is their contract."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from cellgauge.service.mqtt.outbox import Message, Outbox
from cellgauge.service.observers import Observer
from cellgauge.service.records import Estimate, Event

SCHEMA = 1


def node_topic(node: str, *levels: str) -> str:
    return "/".join(("cellgauge", node, *levels))


class ChannelTopics:
    def __init__(
        self, outbox: Outbox, node: str, channel: str, observers: Sequence[Observer] = ()
    ) -> None:
        self._observers = observers
        self.channel = channel
        self._outbox = outbox
        self._prefix = node_topic(node, channel)
        self._sent: Counter[str] = Counter()

    def state(self, estimate: Estimate, extras: dict[str, Any]) -> None:
        self._put_json("state", {**estimate._asdict(), **extras}, retain=False)

    def health(self, estimate: Estimate, dropped: dict[str, int], extras: dict[str, Any]) -> None:
        self._put_json("health", {**estimate._asdict(), "dropped": dropped, **extras}, retain=True)

    def cells(self, time_s: float, pack: dict[str, Any], cells: list[dict[str, Any]]) -> None:
        self._put_json("cells", {"time_s": time_s, **pack, "cells": cells}, retain=True)

    def event(self, event: Event, time_s: float | None, dropped: dict[str, int]) -> None:
        fields = {**event._asdict(), "time_s": time_s, "dropped": dropped}
        self._put_json("event", fields, retain=False)

    def status(self, status: str) -> None:
        self._outbox.put(Message(f"{self._prefix}/status", status, True, self.channel))
        for observer in self._observers:
            observer.status(self.channel, status)

    def curve(self, soc: Sequence[float], ocv_v: Sequence[float]) -> None:
        for observer in self._observers:
            observer.curve(self.channel, soc, ocv_v)

    def is_backed_up(self) -> bool:
        return self._outbox.is_backed_up()

    def unsent(self) -> int:
        return self._outbox.dropped[self.channel]

    def _put_json(self, level: str, fields: dict[str, Any], retain: bool) -> None:
        self._sent[level] += 1
        payload = {
            "schema": SCHEMA,
            "seq": self._sent[level],
            "timestamp": datetime.now(UTC).isoformat(timespec="milliseconds"),
            **_finite_or_none(fields),
        }
        text = json.dumps(payload, separators=(",", ":"), allow_nan=False)
        self._outbox.put(Message(f"{self._prefix}/{level}", text, retain, self.channel))
        for observer in self._observers:
            if tell := getattr(observer, level, None):
                tell(self.channel, payload)


def _finite_or_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
