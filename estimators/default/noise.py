"""The default method's noise settings: one set for every cell.

What differs by cell comes from its profile: its residuals, and how well its curve, resistances and
capacity are known. docs/accuracy.md says how these were chosen. Currents are C-rates, and a "pass"
is one capacity's worth of charge moved.
"""

# The stories at a start: the chance of each, and how wide it is.
FULL_AND_RESTED = 0.094
FULL_STD = 0.0018
WORN = 0.05
WORN_LOSS = 0.1
WORN_STD = 0.15
BIASED = 0.2
BIASED_STD_C = 0.02
BIAS_STD_C = 0.002
"""For a sensor that is not in the biased story."""
LAG_STD_C = 0.39
"""Of the slowest branch's current, when what came before is unknown."""
LAG_STD_AT_REST_C = 0.36

# Later stories.
REST_CHANCE = 0.8
"""That a small steady reading is a rest, and not a small load."""
NEVER_ZEROED = 0.05
"""That the sensor's bias is not as believed, if no rest has yet confirmed it."""
MISCOUNTED = 0.001
SEARCH_SHARE = 0.3
"""Of the polarisation: the model's error, when asking whether SOC was miscounted."""
LOST_HISTORY = 0.02
LOST_SIGMAS = 2.2
LOST_LAG_C = 0.7

# The ends of the range.
END_SHARE = 0.73
"""Of the polarisation: the model's error at a voltage limit."""
END_WIDEST = 0.11
"""A limit that could be met over more SOC than this anchors nothing."""
PULL = 1.6
"""A filter is anchored if it is outside that span, or inside by fewer standard deviations."""
BOUND_STD = 0.002
ANCHORED_CYCLES = 2.0
"""For this long after the cell was empty, SOC is sure enough to learn the curve from."""
LEARN = 0.5
"""The share of the curve and the slow gains that becomes the baseline in a pass."""

# Random walks, in a pass.
COUNT_STD = 0.0038
RATIO_DRIFT = 0.015
"""Far more than any cell fades. It keeps the errors that each cycle repeats from adding up."""
GAIN_DRIFT = 0.085
COMMON_DRIFT = 0.05
WARM_SLOW = 0.3
"""The slow resistances' share of the common walk."""

# Random walks in time.
SELF_DISCHARGE = 0.0085
BIAS_DRIFT_C = 0.001
"""These two are in a day."""
WARM_FAST = 0.1
"""Of the resistances in an hour, with no temperature sensor."""
LEAK_STD_C = 0.001

# Errors of the resistances at a start, as multiples of the profile's `resistance_std`.
COMMON_GAIN = 1.3
FAST_GAIN = 1.0
SLOW_GAIN = 2.6
QUICK_LEAD_STD = 0.03
SLOW_LEAD_STD = 0.03

# Errors that last for about `CURVE_CYCLES` passes.
CURVE_CYCLES = 3.2
SLOW_STD = 0.18
LEAD_DRIFT = 0.0001
CURVE_SHARE = 0.17
CURVE_SHIFT = 0.31
"""Of the profile's `ocv.std_v`: in volts, and as an error in SOC for each volt."""
CURVE_REACH = 0.3
"""The span of SOC over which the curve's error is alike."""
HYSTERESIS_GAIN = 0.15
HYSTERESIS_STD = 0.055

# The error that fades with SOC: shares of `ocv.std_v` and of the fit's residual, and an SOC.
RIPPLE_SHARE = 0.083
RIPPLE_RESIDUAL = 0.55
RIPPLE_SHIFT = 0.0012
RIPPLE_FADE_SOC = 0.1

# The error that fades with time: volts, and shares of the residual and the slow polarisation.
DYNAMIC_V = 0.001
DYNAMIC_RESIDUAL = 0.4
DYNAMIC_SHARE = 0.0076
CHARGE_SHARE = 0.15
"""Added while charging, of which most fits have seen little."""
LEAD_QUICK = 0.02
LEAD_SLOW = 0.013
"""Errors in the two surface leads: SOC at 1C, for each unit of `resistance_std`."""
DYNAMIC_FADE_S = 340.0

# A block's own noise: volts, and shares of the polarisation, the residual and the curve's bend.
BLOCK_V = 0.0024
BLOCK_SHARE = 0.24
BLOCK_RESIDUAL = 0.3
BEND = 0.094
CONTRAST_SHARE = 1.0
"""Of how far the voltage should have moved within the block."""
TEMPER = 1.0
"""On each log likelihood."""
