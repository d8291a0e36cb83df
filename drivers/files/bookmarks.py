"""Places in a log, for going on after a restart."""

from collections import deque
from collections.abc import Mapping
from typing import Any, Generic, Literal, TypeVar

from cellgauge.config.validation import M, Model, validate
from cellgauge.drivers.samples import Sample

_REMEMBERED = 10_000
"""Far more samples than the daemon reads ahead."""

Place = TypeVar("Place")


class Bookmark(Model):
    version: Literal[1] = 1


def checked(kind: type[M], bookmark: Mapping[str, Any]) -> M:
    return validate(kind, bookmark, "the saved place in the log")


class Places(Generic[Place]):
    """Where the latest samples stood. The reader runs ahead of whoever asks."""

    def __init__(self) -> None:
        self._recent: deque[tuple[Sample, Place]] = deque(maxlen=_REMEMBERED)

    def add(self, sample: Sample, place: Place) -> None:
        self._recent.append((sample, place))

    def of(self, sample: Sample) -> Place:
        recent = self._recent.copy()  # In one step, since the reader's thread may be adding.
        for each, place in reversed(recent):
            if each is sample:
                return place
        # The screen hands on a copy, perhaps with its time shifted and no temperature.
        copies = [(each, place) for each, place in recent if _kept(each) == _kept(sample)]
        if not copies:
            raise LookupError(f"{sample} is not among the last {_REMEMBERED} samples read")
        return min(reversed(copies), key=lambda copy: abs(copy[0].time_s - sample.time_s))[1]


def _kept(sample: Sample) -> tuple[float, float, int | None]:
    return sample.current_a, sample.voltage_v, sample.line
