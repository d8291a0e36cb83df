"""Write this version's database and profile, for later versions' tests to read: `make fixtures`.

Run it just before a release. The folders of earlier releases are never written again.
"""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from cellgauge import __version__
from cellgauge.config.chemistries import generic_profile
from cellgauge.config.profile import dump_profile
from cellgauge.config.simulated_pack import PackSimulation
from cellgauge.drivers.simulator.pack import PackCycler
from support.running import CELL, run_once, settings_for


async def write(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "cell.toml").write_text(dump_profile(generic_profile("nmc", 3.0)))
    cell = {"profile": folder / "cell.toml", "series": 2}
    settings = settings_for(folder, cell=cell, slow_period_s=600)
    simulation = PackSimulation(
        **CELL, series=2, weak_cell=2, soc=1, soh=0.85, rate_hz=0.1, duration_s=10000
    )
    samples = list(PackCycler(simulation).samples())
    await run_once(settings, samples[:-10])
    await run_once(settings, samples[-10:], deliver=False)
    (folder / "lock").unlink()
    with closing(sqlite3.connect(folder / "cellgauge.db")) as connection:
        connection.execute("VACUUM")


if __name__ == "__main__":
    asyncio.run(write(Path(__file__).parents[1] / "service/released" / __version__))
