"""Built-in chemistries: a rough profile for a cell that nobody has tested."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from cellgauge.config.profile import (
    FORMAT_VERSION,
    ROOM_TEMPERATURE_C,
    STATED_CAPACITY_STD,
    TIME_CONSTANTS_S,
    TYPICAL_ACTIVATION_K,
    CellProfile,
    Dynamics,
    OcvCurve,
    Table,
)

Chemistry = Annotated[
    Literal["nmc", "nca", "lfp", "lco", "lto"],
    BeforeValidator(lambda name: name.lower() if isinstance(name, str) else name),
]

_BRANCH_SHARES = (0.15, 0.35, 0.2, 0.25)
"""Each branch's resistance over R0."""
_SURFACE_LEAD = (0.03, 0.006)
"""SOC at 1C."""
_BY_SOC = (
    # SOC, resistance over its least, and the residual in volts on a sloped and on a flat curve.
    (0.0, 1.9, 0.12, 0.12),
    (0.05, 1.6, 0.06, 0.06),
    (0.1, 1.4, 0.03, 0.015),
    (0.15, 1.2, 0.02, 0.01),
    (0.2, 1.1, 0.015, 0.0075),
    (0.3, 1.03, 0.012, 0.006),
    (0.45, 1.0, 0.012, 0.006),
    (0.9, 1.0, 0.012, 0.006),
    (0.95, 1.03, 0.012, 0.01),
    (1.0, 1.03, 0.012, 0.15),
)
"""A plateau is alike from cell to cell, but not the voltage that a full cell relaxes to."""


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads((files("cellgauge.config") / "data/chemistries.toml").read_text("utf-8"))


def generic_profile(chemistry: Chemistry, capacity_ah: float) -> CellProfile:
    """Resistance scales inversely with capacity, as it does for cells in parallel."""
    facts = _catalogue()[chemistry]
    return CellProfile(
        format_version=FORMAT_VERSION,
        name=f"generic {chemistry.upper()}",
        capacity_ah=capacity_ah,
        capacity_std=STATED_CAPACITY_STD,
        rated_capacity_ah=capacity_ah,
        min_voltage_v=facts["min_voltage_v"],
        max_voltage_v=facts["max_voltage_v"],
        ocv=OcvCurve(soc=_catalogue()["soc"], voltage_v=facts["ocv_v"], std_v=facts["ocv_std_v"]),
        dynamics=typical_dynamics(
            capacity_ah, facts["r0_ohm_ah"], facts["hysteresis_v"], chemistry == "lfp"
        ),
    )


def typical_dynamics(
    capacity_ah: float, r0_ohm_ah: float, hysteresis_v: float, flat: bool
) -> Dynamics:
    soc, rises, sloped_v, flat_v = zip(*_BY_SOC, strict=True)
    r0_ohm = tuple(r0_ohm_ah / capacity_ah * rise for rise in rises)
    table = Table(
        temperature_c=ROOM_TEMPERATURE_C,
        r0_ohm=r0_ohm,
        branch_ohm=tuple(tuple(share * r for r in r0_ohm) for share in _BRANCH_SHARES),
        hysteresis_v=(hysteresis_v,) * len(soc),
        ocv_offset_v=(0.0,) * len(soc),
        residual_v=flat_v if flat else sloped_v,
    )
    return Dynamics(
        soc=soc,
        time_constants_s=TIME_CONSTANTS_S,
        saturation_current_a=4 * capacity_ah,
        hysteresis_rate=18.0,
        surface_lead_per_a=(_SURFACE_LEAD[0] / capacity_ah, _SURFACE_LEAD[1] / capacity_ah),
        activation_k=TYPICAL_ACTIVATION_K,
        resistance_std=0.6,
        tables=(table,),
    )
