"""Tables of readings, whoever wrote them. Nothing here does I/O: lines go in, samples come out."""

__all__: list[str] = []
