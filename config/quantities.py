"""The measured quantities, and the types that every source's settings share."""

from typing import Literal

from pydantic import NonNegativeFloat

Sign = Literal[1, -1]
Speed = NonNegativeFloat
"""Times real time; 0 is as fast as the samples can be used."""

COLUMNS = {
    "time": "time_s",
    "current": "current_a",
    "voltage": "voltage_v",
    "temperature": "temperature_c",
}
"""Each measured quantity, and its name with its unit."""


def quantity_named(name: str) -> str | None:
    name = name.strip().lower()
    return next((key for key, column in COLUMNS.items() if name in (key, column)), None)
