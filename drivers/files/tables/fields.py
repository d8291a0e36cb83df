"""A line's fields, and the numbers in them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise

NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019\xa0\u202f]\d{3})+(,\d*)?"),
}
"""A number with thousands separators, by its decimal mark."""
_NUMBER = re.compile(
    r"[-+\u2212(]?(\d+([.,' \u2019\xa0\u202f]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?[-)]?", re.I
)
_LEDGER_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_DIGITS = re.compile(r"[^.,e]*(?:[.,](\d*))?(?:e([-+]?\d{1,3}))?", re.I)


def split(line: str, delimiter: str) -> list[str]:
    """Line by line, so that one stray quote cannot swallow the rows after it."""
    if '"' not in line:
        fields = line.split(None if delimiter == " " else delimiter)
        return list(map(str.strip, fields)) or [""]
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if not any(fields[1:]):  # The whole line was wrapped in quotes.
            fields = next(csv.reader(fields[:1], delimiter=delimiter)) or [""]
    except csv.Error:
        return [line]
    return list(map(str.strip, fields))


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def last_digit(text: str) -> float:
    """What the last digit of a number is worth: 0.01 for 3.25."""
    match = _DIGITS.fullmatch(text)
    return 10.0 ** min(int(match[2] or 0) - len(match[1] or ""), 0) if match else 1.0


class Numbers:
    """Reads numbers with the decimal mark that most of `examples` have."""

    def __init__(self, examples: Iterable[str]) -> None:
        self.mark = _decimal_mark(filter(is_number, examples))

    def read(self, text: str, name: str) -> float:
        self.mark = mark = self.mark or (_decimal_mark([text]) if is_number(text) else None)
        try:
            if mark != "," or "." not in text:
                return float(text.replace(",", ".") if mark == "," else text)
        except ValueError:
            pass
        mark = mark or "."
        plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        if ledger := _LEDGER_NEGATIVE.fullmatch(plain):
            plain = f"-{ledger[1] or ledger[2]}"
        if _GROUPED[mark].fullmatch(plain):
            plain = re.sub(rf"[^-+\d{mark}]", "", plain)
        try:
            return float(plain.replace(",", "."))
        except ValueError:
            raise ValueError(f"{name} is not a number") from None


def _decimal_mark(values: Iterable[str]) -> str | None:
    """In 1.234,5 and in 1,234.5 alike, the last mark is the decimal one. Most values decide."""
    marks = ["," if v.rfind(",") > v.rfind(".") else "." for v in values if "," in v or "." in v]
    return max(".,", key=marks.count) if marks else None


def is_cut_off(fields: list[str], earlier: Sequence[list[str]], used: Iterable[int]) -> bool:
    """Whether a last line with no line end stops short, going by the rows before it."""
    if not earlier:
        return False
    if len(fields) < min(map(len, earlier)):
        return True
    place, text = len(fields) - 1, fields[-1]
    others = [row[place] for row in earlier if place < len(row)]
    if place not in used or len(others) < 5 or not all(map(is_number, others)):
        return False
    if not is_number(text) or text.endswith((".", ",")):
        return text.lower() not in NO_VALUE - {"", "-"}
    digits = set(map(last_digit, others))
    if len(digits) == 1 and len(set(others)) > 1:  # Written to a fixed number of places.
        return last_digit(text) > max(digits)
    try:
        numbers = Numbers(others)
        *before, value = (numbers.read(each, "") for each in (*others, text))
    except ValueError:
        return False
    is_leap = abs(value - before[-1]) > max(abs(b - a) for a, b in pairwise(before))
    return is_leap and (last_digit(text) > max(digits) or others[-1].startswith(text))
