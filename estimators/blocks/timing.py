"""Let equations that assume a fixed rate work on uneven samples."""

from collections import deque

from cellgauge.estimators.blocks.stateful import Stateful

_MOST_TICKS = 5


def per_second(variance: float, dt_s: float) -> float:
    """A noise variance stated for 1 Hz, such that faster samples do not count for more."""
    return variance / min(max(dt_s, 0.01), 1.0)


class Ticker(Stateful):
    """Turns samples into the means of current and voltage over equal periods."""

    def __init__(self, period_s: float) -> None:
        self.filled_s = self.charge_as = self.volt_seconds = 0.0
        self._period_s = period_s

    def feed(
        self, dt_s: float, current_a: float, voltage_v: float
    ) -> list[tuple[float, float]] | None:
        """The periods that this sample completes; None if it is too long to say how they went."""
        if dt_s > _MOST_TICKS * self._period_s:
            self.filled_s = self.charge_as = self.volt_seconds = 0.0
            return None
        ticks = []
        while dt_s > 0:
            part_s = min(dt_s, self._period_s - self.filled_s)
            dt_s -= part_s
            self.filled_s += part_s
            self.charge_as += current_a * part_s
            self.volt_seconds += voltage_v * part_s
            if self.filled_s > self._period_s * (1 - 1e-6):
                ticks.append((self.charge_as / self.filled_s, self.volt_seconds / self.filled_s))
                self.filled_s = self.charge_as = self.volt_seconds = 0.0
        return ticks


class Swings(Stateful):
    """The SOC lost and the charge counted over a span of time, for capacity estimators."""

    def __init__(self, span_s: float, sliding: bool) -> None:
        self.time_s = self.counted_ah = 0.0
        self.marks: deque[list[float]] = deque()
        self._span_s, self._sliding = span_s, sliding

    def count(self, dt_s: float, current_a: float) -> None:
        self.time_s += dt_s
        self.counted_ah += current_a * dt_s / 3600

    def mark(self, soc: float) -> tuple[float, float] | None:
        """Note the present SOC. Once a span has passed, return its swing and its charge."""
        marks = self.marks
        while len(marks) > 1 and self.time_s - marks[1][0] >= self._span_s:
            marks.popleft()
        result = None
        if marks and self.time_s - marks[0][0] >= self._span_s:
            result = marks[0][2] - soc, self.counted_ah - marks[0][1]
            if not self._sliding:
                marks.clear()
        if not marks or (self._sliding and self.time_s - marks[-1][0] >= self._span_s / 200):
            marks.append([self.time_s, self.counted_ah, soc])
        return result
