"""Bytes to lines, for a text file that comes in pieces."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from cellgauge.config.errors import InputError
from cellgauge.config.text import text_decoder
from cellgauge.drivers.files import limits

CHUNK_BYTES = 1 << 16
_ENOUGH_TO_TELL_ENCODING = 6


class Lines:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._head = b""
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._open_line = ""
        self._count = 0

    def feed(self, data: bytes, final: bool = False) -> list[str]:
        """The lines that `data` completes, without their ends."""
        if self._decoder is None:
            # A file emptied under a writer that keeps its place begins with zeros.
            data = self._head + data
            if data.startswith(bytes(4)):
                data = data.lstrip(b"\0")
            if len(data) < _ENOUGH_TO_TELL_ENCODING and not final:
                self._head = data
                return []
            self._decoder = text_decoder(data)
        # Zeros are what a power cut leaves, and a byte-order mark what joining files does.
        text = self._decoder.decode(data, final).replace("\0", "").replace("\ufeff", "")
        lines = (self._open_line + text).split("\n")
        if len(lines[0]) > limits.LINE_CHARACTERS:
            raise InputError(
                f"{self._path}: line {self._count + 1}: is longer than the limit of "
                f"{limits.LINE_CHARACTERS:,} characters"
            )
        self._open_line = lines.pop()
        self._count += len(lines)
        return lines

    def finish(self) -> tuple[list[str], str]:
        """At the end of the file: any more whole lines, and a last one that has no line end."""
        return self.feed(b"", final=True), self._open_line


def chunks(path: Path, content: IO[bytes], raw: IO[bytes]) -> Iterator[bytes]:
    """`content` and `raw` are what `open_bytes` gives."""
    size = 0
    while data := content.read(CHUNK_BYTES):
        size += len(data)
        if content is not raw and size > limits.GZIP_RATIO * max(raw.tell(), CHUNK_BYTES):
            raise InputError(
                f"{path}: unpacks to more than the limit of {limits.GZIP_RATIO} times its size; "
                "if it is a log, gunzip it first"
            )
        yield data
