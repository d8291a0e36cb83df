"""Find the place that a followed log was read to, in that file or in a rotated one.

A file is known by checksums of its lines, not by its name or inode, which rotation by copying,
network shares and programs that write the whole file again all change.
"""

import re
import zlib
from collections.abc import Generator
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import IO, Any, NamedTuple

from cellgauge.drivers.files.lines import CHUNK_BYTES, Lines

_SAME_LOG_CHECKS = 8
"""Files whose first 128 samples are the same hold the same test."""


class Mark(NamedTuple):
    """The place just after a sample."""

    line: int
    crc: int
    """Of every line up to there."""
    checks: tuple[tuple[int, int], ...]
    """The same pair at the file's 1st, 2nd, 4th, 8th ... sample."""
    time_s: float
    shift_s: float
    """Added to this file's times, so that they go on from those of the file before."""
    inode: int
    """Only a hint of where the file went."""
    began_with: dict[str, Any]
    habits: dict[str, Any]
    """The table's habits, at this file's start and now."""


class Fit(Enum):
    """How a file stands to a mark."""

    HOLDS_IT = auto()
    SHORT = auto()
    """The same so far, but it ends before the mark: perhaps it is being written again."""
    EDITED = auto()
    OTHER = auto()


def crc_with(line: str, crc: int) -> int:
    return zlib.crc32(line.encode(errors="replace") + b"\n", crc)


def fit_of(path: Path, content: IO[bytes], mark: Mark | None) -> Generator[None, None, Fit]:
    """Yields now and then, since a long file takes a while. Leaves `content` at its start."""
    if mark is None:
        return Fit.OTHER
    expected = dict((*mark.checks, (mark.line, mark.crc)))
    lines, number, crc, passed = Lines(path), 0, 0, 0
    try:
        while True:
            data = content.read(CHUNK_BYTES)
            whole, last = (lines.feed(data), "") if data else lines.finish()
            # A last line with no line end counts only if it is the marked one.
            is_marked = last and crc_with(last, crc) == mark.crc
            for line in [*whole, last] if is_marked else whole:
                number, crc = number + 1, crc_with(line, crc)
                if number in expected:
                    if crc != expected[number]:
                        return Fit.EDITED if passed >= _SAME_LOG_CHECKS else Fit.OTHER
                    if number == mark.line:
                        return Fit.HOLDS_IT
                    passed += 1
            if not data:
                return Fit.SHORT
            yield
    finally:
        content.seek(0)


def relatives(path: Path, inode: int) -> list[Path]:
    """The files beside `path` that it may have become, oldest first."""
    found = []
    for other in path.parent.iterdir():
        with suppress(OSError):
            status = other.stat()
            is_likely = other.name.startswith(path.stem) or status.st_ino == inode
            if is_likely and other.is_file() and other.name != path.name:
                # Of two as old, run.csv.2 came before run.csv.1.
                number = re.search(r"\.(\d{1,3})(\.gz)?$", other.name)
                found.append((status.st_mtime_ns, -int(number[1]) if number else 0, other))
    return [other for *_, other in sorted(found)]


def is_rotation(path: Path, other: Path) -> bool:
    """Named as logrotate and Python's logging do. run-2.csv may be another cell's log."""
    return re.fullmatch(rf"{re.escape(path.name)}[-._][-_\d]+(\.gz)?", other.name) is not None
