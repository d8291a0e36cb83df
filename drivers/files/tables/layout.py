"""Find the columns in a header line."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from cellgauge.config.logs import LogReading
from cellgauge.config.quantities import COLUMNS, UNITS
from cellgauge.drivers.files.tables.fields import is_number, split
from cellgauge.drivers.files.tables.headings import heading, unit_alone
from cellgauge.drivers.files.tables.vendors import BIOLOGIC, OTHER, PLAIN, Vendor, vendor_of

NEEDED = ("time", "current", "voltage")
_OWNER = "(bat|batt|battery|cell|pack|terminal|measured|meas|dc)"
_MEASURED = "(?!.*(max|min(?!al)|limit|set|target|range|opencircuit|control|density|aux))"
_TOTAL_TIME = (
    "testtime|totaltime|cumulativetime|runtime|prog(ram)?time|programduration|programmdauer|"
    "elapsed(time)?|timeelapsed|总时间|测试时间"
)
_TIME = "time|relativetime|zeit|temps|tiempo|时间|相对时间"
_STAMP = (
    "date(and)?time.*|timestamp|dpt(time)?|realtime|absolutetime|systemtime|unixtime|绝对时间",
    "date|datum",
)
_NAMES = {
    "time": (
        _TOTAL_TIME,
        _TIME,
        "t|s|secs?|seconds|ms|millis|minutes|hours",
        _STAMP[0],
        "steptime",
        _STAMP[1],
        "ts|epoch|uptime|time.*|.*time",
    ),
    "current": (
        "current|cur|curr|i|m?amps?|amperes?|strom|courant|corriente|电流",
        f"{_OWNER}(current|i|amps)|(current|i){_OWNER}",
        f"{_MEASURED}.*current.*|m?a",
    ),
    "voltage": (
        "ecell",
        "voltage|volts?|vol|v|u|mv|potential|ewe|spannung|tension|voltaje|电压",
        f"{_OWNER}(voltage|v|u|volts)|(voltage|v|u){_OWNER}",
        f"{_MEASURED}.*volt.*",
    ),
    "temperature": (
        "temperature|temp|temperatur|温度",
        f"{_OWNER}(surface)?temp(erature)?|temp(erature)?{_OWNER}|surfacetemp.*|.*celltemperature",
        r"(aux\d*|log)?temp(erature)?t?0*1?|t1?|tcell",
        f"{_MEASURED}(?!.*(circuit|attempt)).*temp.*|tenv",
    ),
    "stamp": _STAMP,
    "step": ("stepcount", "step(index|id|number|no)?|ns|line|schritt|工步号"),
    "mode": ("md|state|status|steptype|stepname|stepstate|command|zustand|工步类型|状态", "mode"),
    "charged": ("(charge|charging|chg)cap(acity)?|capacitancechg|ahcha|ahlad|qcharge|充电容量",),
    "discharged": (
        "(discharge|discharging|dchg)cap(acity)?|capacitancedchg|ahdch|ahela|qdischarge|放电容量",
    ),
    "reference": ("socref",),
}
_UNITS_OF = UNITS | dict.fromkeys(
    ("charged", "discharged", "net", "unsigned", "increment"), UNITS["charge"]
)
_UNITS_OF["stamp"] = UNITS["time"]


class Column(NamedTuple):
    place: int
    title: str
    unit: str | None
    """Only if the file states one."""


@dataclass
class Layout:
    line: int
    delimiter: str
    titles: list[str]
    vendor: Vendor
    columns: dict[str, Column] = field(default_factory=dict)
    """By role: the keys of `_NAMES`, and the counters net, unsigned and increment."""
    problem: str | None = None
    """Why it cannot be used. Kept for later, since a line that looks like a header may be none."""

    def missing(self) -> list[str]:
        # BioLogic leaves the current out where it follows from the charge, and on open circuit.
        needed = ("time", "voltage") if self.vendor is BIOLOGIC else NEEDED
        return [role for role in needed if role not in self.columns]

    def is_data(self, fields: list[str]) -> bool:
        places = [self.columns[role].place for role in NEEDED[1:] if role in self.columns]
        return all(place < len(fields) and is_number(fields[place]) for place in places)

    def time_is(self, kind: str) -> bool:
        """`kind` is total, step or stamp. A column called just "Time" may be any of them."""
        step = f"steptime|{_TIME}" if self.vendor.time_is_of_step else "steptime"
        pattern = {"total": f"{_TOTAL_TIME}|test", "step": step, "stamp": "|".join(_STAMP)}[kind]
        return re.fullmatch(pattern, heading(self.columns["time"].title).name) is not None

    def take_units(self, fields: list[str], line: int) -> bool:
        """If `fields` are a row of units, use them."""
        found = {
            role: unit
            for role, column in self.columns.items()
            if column.place < len(fields)
            and (unit := unit_alone(fields[column.place]))
            and unit in _UNITS_OF.get(role, ())
        }
        if "voltage" not in found and "current" not in found:
            return False
        for role, unit in found.items():
            column, sizes = self.columns[role], _UNITS_OF[role]
            if column.unit and (sizes[column.unit], column.unit[0] == "k") != (
                sizes[unit],
                unit[0] == "k",
            ):
                self.problem = (
                    f"line {line}: the units must be as the header says, "
                    f"but {fields[column.place]!r} stands under {column.title!r}"
                )
            self.columns[role] = column._replace(unit=unit)
        return True


def best_layout(line: str, number: int, reading: LogReading) -> Layout | None:
    """`line` as a header, split in the way that leaves fewest columns missing."""
    layouts = []
    for delimiter in "\t;|, ":
        text = line.lstrip("#~% ")
        if delimiter == " ":
            text = re.sub(r" (?=[\[(])", "", " ".join(text.split()))
        titles = split(text, delimiter)
        if 1 < len(titles) <= 20_000:
            layouts.append(_layout(Layout(number, delimiter, titles, vendor_of(titles)), reading))
            if not layouts[-1].missing():
                break
    return min(layouts, key=lambda layout: len(layout.missing()), default=None)


def _layout(layout: Layout, reading: LogReading) -> Layout:
    vendor = layout.vendor
    named = {role: name for role in COLUMNS if (name := reading.column(role))}
    for role, name in named.items():
        _take_named(layout, role, name)

    names = {**_NAMES, "net": vendor.net, "unsigned": vendor.unsigned}
    if vendor is PLAIN:
        names = {role: (role,) for role in COLUMNS} | {"reference": _NAMES["reference"]}
    elif vendor is BIOLOGIC:
        names["increment"] = ("dq",)
    elif vendor.name == "Maccor":
        names["time"] = ("testtime|test",)
    for role in dict.fromkeys((*COLUMNS, "net", "unsigned", *names)):
        if role not in named:
            _take_first(layout, role, names.get(role, ()))
    if vendor is OTHER:
        for role in NEEDED:
            if role not in layout.columns and role not in named:
                _take_first(layout, role, (f"{_MEASURED}.+",), needs_unit=True)
    return layout


def _take_named(layout: Layout, role: str, name: str) -> None:
    """By its whole heading, else by its heading less the unit, else by its number from 1."""
    titles, wanted = layout.titles, heading(name)
    places = (
        [k for k, title in enumerate(titles) if title == name]
        or [k for k, title in enumerate(titles) if heading(title) == wanted]
        or [k for k, title in enumerate(titles) if heading(title).name == wanted.name]
    )
    if name.isdecimal():
        places = [int(name) - 1] if 0 < int(name) <= len(titles) else []
    if places:
        title = titles[places[0]]
        unit = heading(title).unit
        unit = unit if unit in UNITS[role] else None
        layout.columns[role] = Column(places[0], role if is_number(title) else title, unit)


def _take_first(
    layout: Layout, role: str, patterns: tuple[str, ...], needs_unit: bool = False
) -> None:
    taken = {column.place for column in layout.columns.values()}
    units = _UNITS_OF.get(role, {})
    free = [
        (name, Column(place, title, unit))
        for place, title in enumerate(layout.titles)
        for name, unit in [heading(title)]
        if place not in taken and (unit in units or (unit is None and not needs_unit))
    ]
    if layout.vendor is PLAIN and role in COLUMNS:
        free = [each for each in free if each[1].title.lower() == COLUMNS[role]] or [
            each for each in free if each[1].unit
        ]
    for pattern in patterns:
        if found := [(name, column) for name, column in free if re.fullmatch(pattern, name)]:
            layout.columns[role] = first = found[0][1]
            # The same name in another unit is the same quantity again.
            rivals = [c for name, c in found[1:] if name != found[0][0] or c.unit == first.unit]
            if rivals and layout.vendor is PLAIN and role in COLUMNS:
                layout.problem = f"line {layout.line}: has two {COLUMNS[role]} columns"
            elif rivals and layout.vendor is OTHER and role in NEEDED[1:]:
                layout.problem = (
                    f"line {layout.line}: the {role} may be {first.title!r} or "
                    f"{rivals[0].title!r}; name one with --{role}"
                )
            return
