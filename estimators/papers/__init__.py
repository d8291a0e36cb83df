"""Five published methods. Numbers in brackets are each paper's equations."""

__all__: list[str] = []
