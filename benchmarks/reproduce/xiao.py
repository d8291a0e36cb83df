"""Section V, which has no simulation: 10 Hz, from 50% when full, new and as if fully aged."""

from collections.abc import Iterator

import numpy as np

from reproduce.real import RealCell
from reproduce.table import Row, error, ranking
from reproduce.trial import rms, run

_PUBLISHED = {
    "xiao": (1.467, 1.459),
    "pi": (1.988, 3.219),
    "ekf": (1.740, 2.470),
    "ekf-rls": (1.770, 1.826),
    "dual-smo": (3.702, 3.610),
}
"""Table II: SOC RMSE, new and aged."""
_TUNING = {"pi": {"proportional_gain": 0.3}}
"""The paper makes it converge as quickly as the others, where our default is slower."""


def rows(cell: RealCell | None) -> Iterator[Row]:
    if cell is None:
        return
    record = cell.us06_at_10_hz
    # A cell with twice the R0 and 80% of the capacity that its profile says.
    for age, (name, profile) in enumerate((("new", cell.profile), ("aged", cell.told(1.25, 0.5)))):
        errors = {
            m: run(m, profile, record, 0.5, 60.0, **_TUNING.get(m, {})).soc - record.soc
            for m in _PUBLISHED
        }
        ours = {method: 100 * rms(each) for method, each in errors.items()}
        yield error(f"Real, {name}: SOC RMSE, %", _PUBLISHED["xiao"][age], ours["xiao"])
        if name == "new":
            within_s = record.time_s[np.argmax(np.abs(errors["xiao"]) < 0.02)]
            yield error("Seconds from a 50% error to 2%", 12, float(within_s))
        for method in list(_PUBLISHED)[1:]:
            published = f"{_PUBLISHED['xiao'][age]}, {_PUBLISHED[method][age]}"
            yield ranking(
                f"The same, {name}: Xiao, `{method}`", published, ours["xiao"], ours[method]
            )
    trace = run("xiao", cell.told(1.25), cell.la92, 0.5, 60.0)
    yield error(
        "Real: capacity error, %",
        1.9,
        100 * abs(trace.capacity_ah[-1] / cell.profile.capacity_ah - 1),
    )
