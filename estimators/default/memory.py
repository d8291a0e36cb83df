"""All that the default method keeps, laid out so that kernels can update it in place."""

import math
from typing import NamedTuple

import numpy as np

from cellgauge.config.profile import ROOM_TEMPERATURE_C, SOC_KNOTS, CellProfile
from cellgauge.estimators.circuit import Tables
from cellgauge.estimators.kernels import Array, Record, fields

SOC = 0
RATIO = 1
"""The starting capacity over the true one."""
BIAS = 2
"""What the current sensor reads at rest, in amperes."""
LEAK = 3
"""What flows while the sensor reads exactly zero, as it does inside a dead band."""
HYST = 4
"""Added to the hysteresis that the measured current implies."""
DYNAMIC = 5
"""Model error that fades with time, in standard deviations."""
RIPPLE = 6
"""OCV error too fine for the curve's knots, in standard deviations. It fades only as SOC moves,
so a long rest cannot average it away."""
LAGS = 7
"""Added to the three slower lagged currents."""
GAINS = 10
"""Multipliers on R0 and the four branch resistances."""
SLOW = 12
"""The states from here on could pass for a change of capacity, so they stay near a baseline."""
HYST_GAIN = 15
LEADS = 16
"""Added to the two surface leads, as SOC at 1C."""
CURVE = 18
"""Volts added to the OCV at each of `CURVE_KNOTS`."""
CURVE_KNOTS = np.array(SOC_KNOTS)
SIZE = CURVE + len(CURVE_KNOTS)
MOST_MEMBERS = 56

SIGNALS = 9
SATURATED, FIRST_LAG, HYSTERESIS_STATE, COUNT, VOLTAGE, CURRENT = 0, 1, 5, 6, 7, 8
"""What a block sums. The first five are the currents in the five resistances."""

_CELL = fields(
    """capacity_ah capacity_std rated_ah min_v max_v saturation_a hysteresis_rate curve_std_v
    resistance_std initial_soc""",
    time_constants_s=4,
    lead_per_a=2,
    in_pulse=4,
)
_BLOCK = fields(
    """time_s duration_s moved_as zero_s samples peak_a doubt temperature_c has_temperature
    jump_v steps step_vi step_ii step_vv voltage_changes current_changes""",
    now=SIGNALS,
    sums=SIGNALS,
    products=SIGNALS,
)
_BELIEF = fields(
    """members table_c lead_factor merged_s searched_s lost_s strays soc soc_std ratio bias_a leak_a
    learnt_cycles ocv_v slope_v open_v""",
    ohm=5,
    x=SIZE,
    baseline=SIZE - SLOW,
)
_ZERO = fields("duration_s samples sum_a sum_a2 blind_s suspect_at_s retry_s", levels_a=4, seen_s=4)
_HEALTH = fields(
    """capacity_ah variance_ah2 cycles fallen risen depth emptied fresh_until resistance_ratio noted
    lowest_soc unseen_std to_80 to_80_low to_80_high""",
    moments=6,
)
_LEGS = fields(
    """direction depth furthest next top_soc top_std end_soc end_std end_c around ratio variance
    best fitted fitted_at""",
    moments=16,
)
_OUTLOOK = fields(
    """load_s load_a load_a2 peak_a idle_s planned_soc charge_a charging_s planned_s empty_soc
    mean_v full_s fall_ohm rise_ohm"""
)
_TRUST = fields(
    """flags steps step_vi step_ii step_vv unmoved_v last_v trend_v turns misfit jumped_s
    corrected doubted_s reset_s"""
)
STATE = np.dtype(
    [
        ("cell", _CELL),
        ("block", _BLOCK),
        ("belief", _BELIEF),
        ("zero", _ZERO),
        ("health", _HEALTH),
        ("legs", _LEGS),
        ("outlook", _OUTLOOK),
        ("trust", _TRUST),
    ]
)
PULSE_S = 10.0


class Bank(NamedTuple):
    """A row for each filter. The first `belief["members"]` are in use, the likeliest first."""

    x: Array
    p: Array
    log_weight: Array


class Model(NamedTuple):
    """The profile, and its table and OCV at the present temperature."""

    tables: Tables
    table: Array
    ocv_v: Array
    curve_prior: Array


def new_bank() -> Bank:
    shape = MOST_MEMBERS, SIZE
    return Bank(np.zeros(shape), np.zeros((*shape, SIZE)), np.zeros(MOST_MEMBERS))


def new_model(profile: CellProfile) -> Model:
    tables = Tables.of(profile)
    knots = len(CURVE_KNOTS)
    return Model(tables, tables.values[0].copy(), tables.curve_v.copy(), np.zeros((knots, knots)))


def new_state(profile: CellProfile, initial_soc: float | None) -> Record:
    """An array of one `STATE`."""
    states = np.zeros(1, STATE)
    dynamics, cell = profile.dynamics, states[0]["cell"]
    cell["capacity_ah"], cell["capacity_std"] = profile.capacity_ah, profile.capacity_std
    cell["rated_ah"] = profile.rated_capacity_ah
    cell["min_v"], cell["max_v"] = profile.min_voltage_v, profile.max_voltage_v
    cell["saturation_a"] = dynamics.saturation_current_a
    cell["hysteresis_rate"] = dynamics.hysteresis_rate
    cell["curve_std_v"], cell["resistance_std"] = profile.ocv.std_v, dynamics.resistance_std
    cell["initial_soc"] = math.nan if initial_soc is None else initial_soc
    cell["time_constants_s"] = dynamics.time_constants_s
    cell["lead_per_a"] = dynamics.surface_lead_per_a
    cell["in_pulse"] = 1 - np.exp(-PULSE_S / cell["time_constants_s"])
    states[0]["block"]["temperature_c"] = ROOM_TEMPERATURE_C
    states[0]["health"]["emptied"] = math.nan
    states[0]["health"]["lowest_soc"] = 1.0
    return states
