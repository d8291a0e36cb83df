"""The quick way to a DBC's plain integer signals. cantools would decode all of a message's."""

from collections.abc import Sequence

from cellgauge.drivers.can.dbc import Binding
from cellgauge.drivers.can.presets import Values

_NEAR = 4
"""Raw steps. Of up to 32 bits, no value further from a mark than this can be taken for it."""


class BitFields:
    """Reads the ordinary frames of one message, to the same values as cantools."""

    def __init__(self, bindings: Sequence[Binding]) -> None:
        self._size = bindings[0].message.length
        self._fields = [
            (
                each.quantity,
                each.signal.byte_order == "big_endian",
                _lowest_bit(each),
                (1 << each.signal.length) - 1,
                each.signal.is_signed << (each.signal.length - 1),
                each.signal.scale,
                each.signal.offset,
                each.factor,
                _near_marks(each),
            )
            for each in bindings
        ]

    @staticmethod
    def suits(binding: Binding) -> bool:
        message, signal = binding.message, binding.signal
        return (
            not (message.is_multiplexed() or signal.is_float)
            and 0 < signal.length <= 32
            and 0 <= _lowest_bit(binding) <= 8 * message.length - signal.length
            and abs(signal.offset) < abs(signal.scale) * 2**24
            and all(abs(mark) < abs(signal.scale) * 2**64 for mark in binding.not_available)
        )

    def read(self, data: bytes) -> Values | None:
        """None for a frame of another length, or one that may say "not available"."""
        if len(data) != self._size:
            return None
        values, little = {}, int.from_bytes(data, "little")
        for quantity, is_big, shift, mask, sign, scale, offset, factor, marks in self._fields:
            raw = ((int.from_bytes(data) if is_big else little) >> shift & mask ^ sign) - sign
            if raw in marks:
                return None
            values[quantity] = (raw * scale + offset) * factor
        return values


def _lowest_bit(binding: Binding) -> int:
    """In the data as one integer. A big-endian signal's start is its highest bit."""
    signal = binding.signal
    if signal.byte_order == "little_endian":
        return signal.start
    byte, bit = divmod(signal.start, 8)
    return 8 * (binding.message.length - 1 - byte) + bit - (signal.length - 1)


def _near_marks(binding: Binding) -> frozenset[int]:
    signal = binding.signal
    raws = (round((mark - signal.offset) / signal.scale) for mark in binding.not_available)
    return frozenset(raw + step for raw in raws for step in range(-_NEAR, _NEAR + 1))
