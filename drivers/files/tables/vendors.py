"""Who wrote a table, and what follows from that.

A vendor is told by its columns, since the block above them may be short or absent. Patterns match
whole names as `headings.heading` gives them, and the earlier of two patterns wins.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cellgauge.drivers.files.tables.headings import heading


class Vendor(NamedTuple):
    name: str
    marks: tuple[str, ...] = ()
    """Each must match some column."""
    sign: int | None = -1
    """-1 where charge is positive. None if the voltage has to tell."""
    net: tuple[str, ...] = ()
    """A charge counter that is signed as the current is."""
    unsigned: tuple[str, ...] = ()
    """A charge counter that rises in charge and in discharge alike."""
    time_is_of_step: bool = False
    """A column called just "Time" starts again at each step."""


PLAIN = Vendor("a plain log", sign=1)
OTHER = Vendor("a table", sign=None)
PYBAMM = Vendor("PyBaMM", sign=None, net=("dischargecapacity",))
BATTERY_DATA_FORMAT = Vendor("Battery Data Format", net=("netcapacity",))
BIOLOGIC = Vendor(
    "BioLogic",
    ("ewe|ecell", "mode|ns|nschanges|qqo|oxred|cyclenumber|irange|dq|qdischarge|qchargedischarge"),
    net=("qqo", "qchargedischarge"),
)
NEWARE = Vendor(
    "Neware",
    (
        "datapoint|record(id|index|number)?|数据序号|记录序号",
        "steptype|stepname|totaltime|cumulativetime|realtime|absolutetime|relativetime|"
        "capacitancechg|总时间|绝对时间",
    ),
    net=("netcapacity",),
    unsigned=("capacity|cap|容量",),
    time_is_of_step=True,
)
_BY_COLUMNS = (
    BIOLOGIC,
    Vendor(
        "Maccor",
        ("rec", "cyc|cycle|cyclep", "test|testtime"),
        unsigned=("m?ah|capacity|cap",),
    ),
    Vendor("BaSyTec", ("u", "i", "line|dataset|command"), net=("ah", "ahset", "ahstep")),
    Vendor(
        "Digatron",
        ("progtime|programtime|programduration|programmdauer", "status|zustand|step|schritt"),
        net=("ahaccu|ahakku", "capacity"),
    ),
    Vendor("Novonix", ("runtime", "potential", "step(number|type|time)"), net=("capacity",)),
    NEWARE,
    NEWARE._replace(marks=("steptype", "totaltime|cumulativetime")),
    Vendor("Arbin", ("datapoint", "testtime")),
    Vendor("Arbin", ("testtime", "stepindex", "cycleindex", "datetime")),
)


def vendor_of(titles: Sequence[str]) -> Vendor:
    lowered = {title.lower() for title in titles}
    if {"time_s", "current_a", "voltage_v"} <= lowered:
        return PLAIN
    if any(re.fullmatch(r"test time / \w+|test_time_(milli)?second", each) for each in lowered):
        return BATTERY_DATA_FORMAT
    if (
        "current [a]" in lowered
        and "charge capacity [a.h]" not in lowered
        and "rec" not in lowered
        and (
            {"cycle", "step"} <= lowered
            or {"discharge capacity [a.h]", "terminal voltage [v]"} & lowered
        )
    ):
        return PYBAMM
    if "time/s" in lowered and {"ewe/v", "<ewe>/v", "ecell/v"} & lowered:
        return BIOLOGIC
    names = [heading(title).name for title in titles]
    for vendor in _BY_COLUMNS:
        if all(any(re.fullmatch(mark, name) for name in names) for mark in vendor.marks):
            return vendor
    return OTHER
