"""Results, and the verdict on each."""

from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    published: str
    ours: str
    holds: bool | None = None


def error(what: str, published: float, ours: float) -> Row:
    """Holds if ours is within 1.5 times the published one."""
    return Row(what, f"{published:g}", f"{ours:.3g}", ours <= 1.5 * published)


def ranking(what: str, published: str, *ours: float) -> Row:
    """Holds if ours rise in the order given."""
    return Row(
        what,
        published,
        ", ".join(f"{v:.0f}" if v > 999 else f"{v:.3g}" for v in ours),
        list(ours) == sorted(set(ours)),
    )


def show(title: str, rows: Iterable[Row]) -> None:
    print(f"### {title}\n\n| | Published | Ours | Holds |\n|---|---|---|---|")
    for what, published, ours, holds in rows:
        verdict = "" if holds is None else "yes" if holds else "**no**"
        print(f"| {what} | {published} | {ours} | {verdict} |", flush=True)
    print()
