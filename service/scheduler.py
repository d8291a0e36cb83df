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
from cellgauge.estimators.interface import FullEstimator, Health, Outlook
from cellgauge.estimators.pack.cells import Pack
from cellgauge.estimators.registry import create_estimator
from cellgauge.service.records import Estimate, Event
from cellgauge.service.screen import Limits, Screen

_SHORTEST_GAP_S = 10.0
_GAP_IN_INTERVALS = 10
_UNSEEN_CURRENT_C = 0.1
"""The least that may have flowed during a gap, however quiet both of its ends are."""
_ADD_IN_SERIES = (
    "ocv_v",
    "r0_ohm",
    "energy_wh",
    "discharge_limit_w",
    "charge_limit_w",
    "model_voltage_v",
)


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
        self._full = self._estimator if isinstance(self._estimator, FullEstimator) else None
        self._concerns: dict[str, str] = {}
        self.pack = Pack(self._profile, cell.series, method, initial_soc, options)
        self.bms_soc: float | None = None
        """The latest sample's. It is only passed on."""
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
            unseen_soc = self._unseen_soc(sample, dt_s)
            self._estimator.doubt(unseen_soc)
            self.pack.doubt(unseen_soc)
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
            self.pack.update_health()
        cells_v, self.bms_soc = sample.cell_voltages_v, sample.bms_soc
        self.pack.step(dt_s, sample.current_a, cells_v, sample.temperature_c, state)

        outlook = Outlook()
        if self._full is not None:
            outlook = self._full.outlook()
            if (concerns := self._full.concerns()) != self._concerns:
                events += self._changes(concerns, sample.line)

        capacity_ah, capacity_std_ah = self._health
        estimate = Estimate(
            *sample[:4],
            state.soc,
            state.soc_std,
            capacity_ah and capacity_ah / self._profile.rated_capacity_ah,
            capacity_ah,
            capacity_std_ah,
            state.ocv_v,
            state.r0_ohm,
            *outlook,
        )
        if series > 1:
            whole = {name: getattr(estimate, name) for name in _ADD_IN_SERIES}
            estimate = estimate._replace(**{k: v and v * series for k, v in whole.items()})
        return Outcome(events, estimate, slow)

    def curve(self) -> tuple[list[float], list[float]]:
        """SOCs, and the whole string's OCV at each."""
        ocv = self._profile.ocv
        soc, ocv_v = self._full.curve() if self._full else (ocv.soc, ocv.voltage_v)
        return list(soc), [each * self._series for each in ocv_v]

    def _changes(self, concerns: dict[str, str], line: int | None) -> list[Event]:
        before, self._concerns = self._concerns, concerns
        raised = [Event(kind, concerns[kind], line=line) for kind in concerns if kind not in before]
        if concerns:
            return raised
        return [Event("trusted", f"no longer in doubt: {', '.join(before)}", line=line)]

    def _usual_interval_s(self) -> float:
        recent = self._recent
        intervals_s = [recent[k].time_s - recent[k - 1].time_s for k in range(1, len(recent))]
        return median(intervals_s or [60.0])

    def _unseen_soc(self, sample: Sample, dt_s: float) -> float:
        """How far the count over a gap may be out, going by how the current has been varying."""
        currents_a = [each.current_a for each in (*self._recent, sample)]
        swing_c = (max(currents_a) - min(currents_a)) / (2 * self._profile.capacity_ah)
        return min(max(swing_c, _UNSEEN_CURRENT_C) * dt_s / 3600, 1.0)
