"""The usual mistakes, as they show in a few seconds of readings."""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from cellgauge.config.can import CanDecoding
from cellgauge.config.profile import CellProfile
from cellgauge.config.settings import ChannelSettings
from cellgauge.config.sources import Scaling
from cellgauge.drivers.samples import Sample
from cellgauge.service.checking.probe import Probe

_VOLTAGE_MARGINS = (0.9, 1.03)
"""On the profile's limits. Beyond them a wrong count is likelier than an abused cell."""
_HIGHEST_VOLTAGE_V = 1500.0
_LIKELY_C_RATE = 30.0
_CLEAR_CHANGE_C = 0.02
_SIGMAS = 4.0


class Finding(NamedTuple):
    level: str
    """A `problem` would spoil the estimates. A `warning` might."""
    message: str


def findings(probe: Probe) -> Iterator[Finding]:
    if probe.failure:
        yield Finding("problem", probe.failure)
    samples = [each for each in probe.samples if math.isfinite(sum(each[:3]))]
    if not samples and not probe.failure:
        yield Finding("problem", probe.diagnosis or _why_none(probe))
    for reason, count in probe.rejected.items():
        what = f"{count} dropped as {reason.replace('_', ' ')}"
        yield Finding("warning", f"{what}, first: {probe.first_rejected[reason].detail}")
    if samples:
        channel, profile = probe.channel, probe.channel.cell.load()
        yield from _voltage(samples, channel, profile)
        yield from _current(samples, channel, profile)
        yield from _direction(samples, channel, profile)


def _why_none(probe: Probe) -> str:
    if probe.rejected or probe.samples:
        return "data arrive, but no usable sample; check the format, and any baud rate"
    return "no samples; if the device is slow, listen for longer with --duration-s"


def _setting(channel: ChannelSettings, quantity: str, key: str, value: float) -> str:
    """How this channel's kind of source spells a change of scale or sign."""
    source = channel.source
    if isinstance(source, Scaling):
        return f"set {quantity}_{key} = {getattr(source, f'{quantity}_{key}') * value:g}"
    if isinstance(source, CanDecoding) and quantity != "cell":
        value *= getattr(getattr(source, quantity), key, None) or 1
        return f"set {quantity} = {{ {key} = {value:g} }}"
    return f"change the {quantity}'s {key} in the source"


def _voltage(
    samples: Sequence[Sample], channel: ChannelSettings, profile: CellProfile
) -> Iterator[Finding]:
    series, voltage_v = channel.cell.series, median(each.voltage_v for each in samples)
    low_v = _VOLTAGE_MARGINS[0] * profile.min_voltage_v
    high_v = _VOLTAGE_MARGINS[1] * profile.max_voltage_v
    swept = [each.cell_voltages_v for each in samples if each.cell_voltages_v]
    counted = len(swept[-1]) if swept else None
    if swept and median(swept[-1]) > _HIGHEST_VOLTAGE_V:
        fix = _setting(channel, "cell", "scale", 0.001)
        yield Finding("problem", f"the cell voltages look like mV, not V: {fix}")
    if counted not in (None, series):
        message = f"the device reports {counted} cells, but series is {series}"
        yield Finding("problem", f"{message}: set series = {counted}")
        series = counted or series
    if low_v <= voltage_v / series <= high_v:
        return

    if voltage_v > _HIGHEST_VOLTAGE_V or low_v <= voltage_v / 1000 / series <= high_v:
        fix = _setting(channel, "voltage", "scale", 0.001)
        yield Finding("problem", f"a voltage of {voltage_v:g} looks like mV, not V: {fix}")
    elif voltage_v < low_v:
        message = f"{voltage_v:g} V is less than one cell's voltage"
        yield Finding("problem", f"{message}: check the leads, the scale and the order of columns")
    else:
        fewest, most = math.ceil(voltage_v / high_v), math.floor(voltage_v / low_v)
        usual = round(voltage_v / median(profile.ocv.voltage_v))
        fits = f"series = {usual} would" + f" (or any from {fewest} to {most})" * (most > fewest)
        yield Finding(
            "problem",
            f"{voltage_v:g} V does not fit series = {series}: it is {voltage_v / series:.3g} V a "
            f"cell, not {profile.min_voltage_v:g} to {profile.max_voltage_v:g}. "
            + (fits if fewest <= most else "Check the chemistry and the scale"),
        )


def _current(
    samples: Sequence[Sample], channel: ChannelSettings, profile: CellProfile
) -> Iterator[Finding]:
    current_a = float(np.percentile([abs(each.current_a) for each in samples], 90))
    if current_a > (channel.cell.max_current_a or _LIKELY_C_RATE * profile.capacity_ah):
        yield Finding(
            "problem",
            f"a current of {current_a:g} is {current_a / profile.capacity_ah:.0f}C. If it is mA, "
            f"{_setting(channel, 'current', 'scale', 0.001)}; if not, check capacity_ah, parallel "
            "and max_current_a",
        )


def _direction(
    samples: Sequence[Sample], channel: ChannelSettings, profile: CellProfile
) -> Iterator[Finding]:
    """More discharge pulls the voltage down, at once through R0 and slowly through the SOC."""
    time_s, current_a, voltage_v = np.array([each[:3] for each in samples]).T
    fix = f"Positive must be discharge: {_setting(channel, 'current', 'sign', -1)}"
    clear_a = _CLEAR_CHANGE_C * profile.capacity_ah
    changes = np.ptp(current_a) > clear_a
    response = _slope_in_sigmas(np.diff(current_a), np.diff(voltage_v)) if changes else 0.0
    if response > _SIGMAS:
        yield Finding("problem", f"the current is reversed: the voltage rises with it. {fix}")
    elif response > -_SIGMAS and abs(current_a.mean()) > clear_a:
        drift = _slope_in_sigmas(time_s - time_s.mean(), voltage_v - voltage_v.mean())
        if drift * np.sign(current_a.mean()) > _SIGMAS:  # Or the cell is recovering from a load.
            says = "rises on discharge" if drift > 0 else "falls on charge"
            yield Finding("warning", f"the current may be reversed: the voltage {says}. {fix}")


def _slope_in_sigmas(x: np.ndarray, y: np.ndarray) -> float:
    """Of a line through the origin, over its standard error."""
    if len(x) < 3 or not x.any() or not y.any():
        return 0.0
    correlation = float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y)))
    return correlation * math.sqrt((len(x) - 1) / max(1 - correlation**2, 1e-12))
