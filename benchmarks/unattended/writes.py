"""Bytes that the daemon sends to the disk, by the kernel's count, scaled to a day.

Usage: PYTHONPATH=benchmarks python -m unattended.writes FOLDER [SECONDS]
FOLDER must be on a real disk. The file system's own journal is not counted.
"""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

_SETTLE_S = 50
"""The first saves come sooner than the rest."""
_CELL = 'cell = { chemistry = "nmc", capacity_ah = 3 }\nsource.driver = "simulator"\n'
_PACK = _CELL.replace("3 }", "3, series = 16 }") + "source.cell_voltages = true\n"
_CASES = {
    "one cell": (_CELL, "", True),
    "16 cells, each estimated": (_PACK, "", True),
    "one cell, recorded at 1 Hz": (_CELL, "[recording]", True),
    "one cell at 1 Hz, broker away": (_CELL, "", False),
    "one cell at 10 Hz, broker away": (_CELL + "source.rate_hz = 10", "", False),
}


def _written(pid: int) -> int:
    fields = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(fields["write_bytes"])


def _start(folder: Path, channel: str, top: str, has_broker: bool) -> subprocess.Popen[bytes]:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    broker = f'broker.listen = "{address}"' if has_broker else f'mqtt.url = "mqtt://{address}"'
    (folder / "config.toml").write_text(
        f'state_dir = "state"\n{broker}\n{top}\n[channels.a]\n{channel}'
    )
    command = [sys.executable, "-m", "cellgauge", "run"]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)


def main(parent: str, seconds: str = "600") -> None:
    with ExitStack() as stack:
        daemons = {}
        for name, case in _CASES.items():
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
            daemons[name] = stack.enter_context(_start(folder, *case))
            stack.callback(daemons[name].terminate)
        time.sleep(_SETTLE_S)
        before = {name: _written(daemon.pid) for name, daemon in daemons.items()}
        time.sleep(float(seconds))
        for name, daemon in daemons.items():
            per_day = (_written(daemon.pid) - before[name]) * 86400 / float(seconds)
            print(f"{name}: {per_day / 1e6:.0f} MB a day")


if __name__ == "__main__":
    main(*sys.argv[1:])
