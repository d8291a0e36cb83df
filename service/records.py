"""What the scheduler puts out. The field names are the CSV columns and the MQTT keys."""

from typing import NamedTuple


class Estimate(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None
    soc: float
    soc_std: float | None
    soh: float | None
    capacity_ah: float | None
    capacity_std_ah: float | None
    ocv_v: float | None
    r0_ohm: float | None


class Event(NamedTuple):
    kind: str
    message: str
    reason: str | None = None
    """For input that was dropped, what it is counted under."""
    line: int | None = None
