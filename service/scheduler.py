"""One channel's fast and slow loops.

They run on the samples' own time and never on a clock, so a replay gives the numbers that the
live run gave.
"""

from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any, NamedTuple

from cellgauge.config.cell import CellSettings
from cellgauge.config.settings import SLOW_PERIOD_S
from cellgauge.drivers.samples import Item, Sample
from cellgauge.estimators.interface import Health
from cellgauge.estimators.registry import create_estimator
from cellgauge.service.records import Estimate, Event
from cellgauge.service.screen import Limits, Screen

_SHORTEST_GAP_S = 10.0
_GAP_IN_INTERVALS = 10
_UNSEEN_CURRENT_C = 0.1
"""The least that may have flowed during a gap, however quiet both of its ends are."""


class Outcome(NamedTuple):
    events: list[Event]
    estimate: Estimate | None = None
    slow_loop_ran: bool = False


class Scheduler:
    def __init__(
        self,
        cell: CellSettings,
        method: str = "default",
        initial_soc: float | None = None,
        slow_period_s: float = SLOW_PERIOD_S,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._profile = cell.load()
        self._series = cell.series
        self._estimator = create_estimator(method, self._profile, initial_soc, options)
        self.screen = Screen(Limits.of(cell, self._profile))
        self._slow_period_s = slow_period_s
        self._slow_ran_s: float | None = None
        self._health = Health(None, None)
        self._recent: deque[Sample] = deque(maxlen=6)

    def feed(self, item: Item) -> Outcome:
        sample, events = self.screen.check(item)
        if sample is None:
            return Outcome(events)

        dt_s = sample.time_s - self._recent[-1].time_s if self._recent else 0.0
        if dt_s > _SHORTEST_GAP_S and dt_s > _GAP_IN_INTERVALS * self._usual_interval_s():
            self._estimator.doubt(self._unseen_soc(sample, dt_s))
            events.append(Event("gap", f"no sample for {dt_s:.0f} s", line=sample.line))
        self._recent.append(sample)

        # Estimators see one average cell; what is published is the whole string.
        series = self._series
        state = self._estimator.step(
            dt_s, sample.current_a, sample.voltage_v / series, sample.temperature_c
        )
        slow = self._slow_ran_s is None or sample.time_s - self._slow_ran_s >= self._slow_period_s
        if slow:
            self._health, self._slow_ran_s = self._estimator.update_health(), sample.time_s

        capacity_ah, capacity_std_ah = self._health
        estimate = Estimate(
            *sample[:4],
            soc=state.soc,
            soc_std=state.soc_std,
            soh=capacity_ah and capacity_ah / self._profile.rated_capacity_ah,
            capacity_ah=capacity_ah,
            capacity_std_ah=capacity_std_ah,
            ocv_v=state.ocv_v and state.ocv_v * series,
            r0_ohm=state.r0_ohm and state.r0_ohm * series,
        )
        return Outcome(events, estimate, slow)

    def _usual_interval_s(self) -> float:
        recent = self._recent
        intervals_s = [recent[k].time_s - recent[k - 1].time_s for k in range(1, len(recent))]
        return median(intervals_s or [60.0])

    def _unseen_soc(self, sample: Sample, dt_s: float) -> float:
        """How far the count over a gap may be out, going by how the current has been varying."""
        currents_a = [each.current_a for each in (*self._recent, sample)]
        swing_c = (max(currents_a) - min(currents_a)) / (2 * self._profile.capacity_ah)
        return min(max(swing_c, _UNSEEN_CURRENT_C) * dt_s / 3600, 1.0)
