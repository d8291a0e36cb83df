"""Print each paper's figures beside ours, as Markdown."""

import argparse
from pathlib import Path

from reproduce import kim, meng, natella, real, wei, xiao
from reproduce.table import show

PAPERS = {"natella": natella, "meng": meng, "kim": kim, "wei": wei, "xiao": xiao}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="make reproduce ARGS=...", description=__doc__)
    parser.add_argument("--paper", action="append", choices=PAPERS, help="default: all")
    parser.add_argument("--runs", type=int, default=100, help="Meng's Monte Carlo runs")
    parser.add_argument("--data", type=Path, default=real.DATA, help="the real measurements")
    arguments = parser.parse_args()

    cell = real.load(arguments.data)
    if cell is None:
        print(f"The real-cell experiments are skipped: no data in {arguments.data}\n")
    for name in arguments.paper or PAPERS:
        show(name, meng.rows(arguments.runs) if name == "meng" else PAPERS[name].rows(cell))
