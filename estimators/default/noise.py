"""The default method's noise settings: one set for every cell.

What differs by cell comes from its profile: its residuals, and how well its curve, resistances and
capacity are known. Currents are C-rates. A "cycle" here is one capacity's worth of charge moved.
"""

# Stories at a start. Each has a weight, and is wide where the usual story is narrow.
FULL_AND_RESTED = 0.3
FULL_STD = 0.003
WORN = 0.1
WORN_LOSS = 0.1
WORN_STD = 0.15
BIAS_STD_C = 0.002
BIASED = 0.2
BIASED_STD_C = 0.02
REST_CHANCE = 0.8
"""That a small steady reading is a rest, and not a small load."""
LAG_STD_C = 0.7
"""Of the slowest branch, when what came before is unknown."""
LAG_STD_AT_REST_C = 0.2
MISCOUNTED = 0.001
LOST_HISTORY = 0.02
SEARCH_SHARE = 0.3
END_SHARE = 0.3
LEARN = 0.5
SLOW_STD = 0.1
WARM_FAST = 0.1
WARM_SLOW = 0.3
CHARGE_SHARE = 0.1
BOUND_STD = 0.002
PULL = 0.5
END_WIDEST = 0.06
LOST_SIGMAS = 4.0
LOST_LAG_C = 0.7
ANCHORED_CYCLES = 2.0

# Counting charge.
COUNT_STD = 0.002
"""SOC's random walk in a cycle."""
RATIO_DRIFT = 0.003
"""Capacity's random walk in a cycle."""
BIAS_DRIFT_C = 0.001
"""In a day."""
LEAK_STD_C = 0.001

# The model's errors.
COMMON_GAIN = 1.0
FAST_GAIN = 1.0
SLOW_GAIN = 2.0
"""These three multiply the profile's `resistance_std`."""
GAIN_DRIFT = 0.05
COMMON_DRIFT = 0.05
"""Random walks in a cycle."""
HYSTERESIS_GAIN = 0.3
HYSTERESIS_STD = 0.3
CURVE_SHARE = 0.5
CURVE_SHIFT = 0.3
"""Of the profile's `ocv.std_v`: in volts, and as an error in SOC for each volt."""
CURVE_REACH = 0.3
"""The span of SOC over which the curve's error is alike."""
CURVE_CYCLES = 1.0
"""How long a learnt curve lasts."""
RIPPLE_SHARE = 0.15
RIPPLE_RESIDUAL = 0.4
RIPPLE_SHIFT = 0.002
RIPPLE_FADE_SOC = 0.1
DYNAMIC_V = 0.001
DYNAMIC_RESIDUAL = 0.4
DYNAMIC_SHARE = 0.04
DYNAMIC_FADE_S = 200.0
BLOCK_V = 0.004
BLOCK_SHARE = 0.08
BLOCK_RESIDUAL = 0.3
CONTRAST_SHARE = 0.2
BEND = 1.0
TEMPER = 1.0
"""On each log likelihood."""
SELF_DISCHARGE = 0.005
NEVER_ZEROED = 0.05
LEAD_QUICK = 0.02
LEAD_SLOW = 0.02
