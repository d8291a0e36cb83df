"""Formats that are not text. A library reads each one whole, and it goes on as a table's lines."""

import importlib
import logging
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from cellgauge.config.errors import InputError, cause
from cellgauge.drivers.files import limits
from cellgauge.drivers.files.lines import chunks

Block = tuple[list[str], float]
"""Lines, and the fraction of the file that is done with them."""

_MAGIC = {
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"NEWARE": "nda",
    b"BIO-LOGIC MODULAR FILE": "mpr",
}
_NEWARE_TITLES = {
    "index": "DataPoint",
    "total_time_s": "Total Time(s)",
    "current_mA": "Current(mA)",
    "voltage_V": "Voltage(V)",
    "step_count": "Step Count",
    "step_type": "Step Type",
    "capacity_mAh": "Net Capacity(mAh)",
}


def binary_format(content: IO[bytes]) -> str | None:
    """Leaves `content` at its start."""
    head = content.read(32)
    content.seek(0)
    # A text export may begin with the vendor's name too.
    kinds = (kind for magic, kind in _MAGIC.items() if head.startswith(magic))
    return None if head.startswith(b"NEWARE") and not head[6:7].isdigit() else next(kinds, None)


def binary_lines(
    path: Path,
    kind: str,
    content: IO[bytes],
    raw: IO[bytes],
    sheets: Callable[[Path], Iterator[Block]],
) -> Iterator[Block]:
    """`sheets` reads a workbook."""
    with TemporaryDirectory(prefix="cellgauge-") as folder, _blaming(path, kind):
        # The libraries go by a file's suffix, and cannot gunzip.
        file = Path(folder, "log")
        if content is raw:
            _check_size(path, path.stat().st_size)
            file.symlink_to(path.resolve())
        else:
            with file.open("wb") as copy:
                for data in chunks(path, content, raw):
                    copy.write(data)
                    _check_size(path, copy.tell())
        kind = _archive_format(path, file) if kind == "zip" else kind
        file = file.rename(file.with_suffix(f".{kind}"))
        if kind in ("nda", "ndax"):
            yield from _neware(path, file)
        elif kind == "mpr":
            yield from _biologic(path, file)
        else:
            yield from sheets(file)


def library(path: Path, module: str, remark: str = "") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{path}: reading it needs {package}{remark}: pip install {package}"
        ) from error


def blocks(lines: Iterable[str], count: int) -> Iterator[Block]:
    remaining, done = iter(lines), 0
    while block := list(islice(remaining, 2000)):
        done += len(block)
        yield block, done / max(count, done)


def _numeric_table(titles: Sequence[str], rows: Iterable[Any], count: int) -> Iterator[Block]:
    yield ["\t".join(titles)], 0.0
    yield from blocks(("\t".join(map(str, row)) for row in rows), count)


def _neware(path: Path, file: Path) -> Iterator[Block]:
    fastnda = library(path, "fastnda", " (the extra `neware`)")
    logging.getLogger("fastnda").setLevel(logging.ERROR)  # Its advice is on columns we leave out.
    frame = fastnda.read(file)
    temperatures = [name for name in frame.columns if name.endswith("temperature_degC")]
    titles = _NEWARE_TITLES | dict.fromkeys(temperatures[:1], "T1(C)")
    # As text by way of polars, a 32-bit 3.7 stays 3.7.
    rows = frame.select(list(titles)).cast(library(path, "polars").String).iter_rows()
    return _numeric_table(list(titles.values()), rows, len(frame))


def _biologic(path: Path, file: Path) -> Iterator[Block]:
    biologic = library(path, "galvani.BioLogic", " (the extra `biologic`; its licence is the GPL)")
    with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        data = biologic.MPRfile(stream).data
    return _numeric_table(data.dtype.names, data, len(data))


def _archive_format(path: Path, file: Path) -> str:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if len(members) > limits.ARCHIVE_MEMBERS:
        raise InputError(f"{path}: holds more than the limit of {limits.ARCHIVE_MEMBERS:,} files")
    _check_size(path, sum(member.file_size for member in members))
    names = {member.filename for member in members}
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith(".ndc") for name in names):
        return "ndax"
    raise InputError(f"{path}: is a zip archive, but not XLSX or NDAX; unpack it, or save as CSV")


def _check_size(path: Path, size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{path}: unpacked, it is larger than the limit of {limits.UNPACKED_BYTES >> 20} MiB; "
            "export it as CSV, which may be of any length"
        )


@contextmanager
def _blaming(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in a Rust library is no Exception.
        what = "XLSX or NDAX" if kind == "zip" else kind.upper()
        reason = cause(error).splitlines()[0]
        raise InputError(
            f"{path}: cannot be read as {what}: {reason}; if it is whole, export it as text"
        ) from error
