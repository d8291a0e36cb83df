"""Write files so that nothing is lost: never over an input, and never half-way."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cellgauge.config.errors import InputError, cause


def refuse_to_overwrite(output: Path, inputs: Iterable[Path | None]) -> None:
    for path in filter(None, inputs):
        with suppress(OSError):  # One of them does not exist.
            if output.samefile(path):
                raise InputError(f"{output}: is also an input; choose another place for the output")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes `path`'s place only if all goes well."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if path.exists() and not path.is_file():  # /dev/stdout or a pipe.
            yield path
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        # The name keeps its suffixes, from which CAN writers take the format.
        draft = target.with_name(f"unfinished-{os.getpid()}-{target.name}")
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause(error)}") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[float | None]]) -> int:
    """Return the number of rows. Times keep every digit, and an unknown value is an empty field."""
    count = 0
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(header) + "\n")
        for time_s, *values in rows:
            fields = ("" if value is None else f"{value:.9g}" for value in values)
            file.write(f"{time_s!r},{','.join(fields)}\n")
            count += 1
    return count
