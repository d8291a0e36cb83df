"""CAN frames to samples. Live buses and logs both go through here."""

import math

import can
from cantools.database import DecodeError

from cellgauge.config.can import CanDecoding
from cellgauge.drivers.can.dbc import Binding, bind
from cellgauge.drivers.can.pairing import Pairer
from cellgauge.drivers.samples import Item, Rejected


class CanCodec:
    def __init__(self, decoding: CanDecoding) -> None:
        self.bindings = bind(decoding)
        self._by_id: dict[tuple[int, bool], list[Binding]] = {}
        for binding in self.bindings:
            key = (binding.message.frame_id, binding.message.is_extended_frame)
            self._by_id.setdefault(key, []).append(binding)
        self._clock = next((each for each in self.bindings if each.quantity == "time"), None)
        self._device_time_s: float | None = None
        self._wrapped_s = 0.0
        self._pairer = Pairer()

    def wants(self, frame: can.Message) -> bool:
        is_data = not (frame.is_error_frame or frame.is_remote_frame)
        return is_data and (frame.arbitration_id, frame.is_extended_id) in self._by_id

    def feed(self, frame: can.Message, time_s: float) -> list[Item]:
        """`time_s` is when the frame came. A time signal, if one is chosen, takes its place."""
        if not self.wants(frame):
            return []
        values, items = self._decode(frame)
        if self._clock is not None:
            if "time" in values:
                self._tick(self._clock, values["time"])
            if self._device_time_s is None:
                return items
            time_s = self._device_time_s + self._wrapped_s

        if "temperature" in values:
            self._pairer.temperature(time_s, values["temperature"])
        if "current" in values:
            self._pairer.current(time_s, values["current"])
        if "voltage" in values:
            self._pairer.voltage(time_s, values["voltage"])
        sample = self._pairer.sample(time_s)
        return items if sample is None else [*items, sample]

    def _decode(self, frame: can.Message) -> tuple[dict[str, float], list[Item]]:
        bindings = self._by_id[frame.arbitration_id, frame.is_extended_id]
        message = bindings[0].message
        try:
            signals = message.decode_simple(
                bytes(frame.data), decode_choices=False, allow_truncated=True
            )
        except DecodeError as error:
            if message.is_multiplexed():  # A page that the DBC does not describe.
                return {}, []
            return {}, [Rejected("garbled", f"{message.name}: {error}")]

        values: dict[str, float] = {}
        rejected: list[Item] = []
        for quantity, _, signal, factor, not_available in bindings:
            value, name = signals.get(signal.name), f"{message.name}.{signal.name}"
            if not isinstance(value, int | float):
                if signal.multiplexer_ids is None and quantity != "temperature":
                    detail = f"{len(frame.data)} bytes are too few for {name}"
                    rejected.append(Rejected("garbled", detail))
            elif not math.isfinite(value) or any(math.isclose(value, v) for v in not_available):
                if quantity != "temperature":  # Having no temperature sensor is ordinary.
                    rejected.append(Rejected("not_available", f"{name} holds no reading"))
            else:
                values[quantity] = value * factor
        return values, rejected[:1]

    def _tick(self, clock: Binding, time_s: float) -> None:
        if self._device_time_s is not None and not clock.signal.is_float:
            period_s = abs(clock.factor * clock.signal.scale) * 2**clock.signal.length
            if self._device_time_s - time_s > 0.75 * period_s:
                self._wrapped_s += period_s
        self._device_time_s = time_s
