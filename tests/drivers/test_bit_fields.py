"""The quick reading of plain signals, against cantools."""

from cantools.database import load_string
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cellgauge.drivers.can.bit_fields import BitFields
from cellgauge.drivers.can.dbc import Binding


def binding(layout, size=8, not_available=()):
    text = f'BO_ 1 M: {size} X\n SG_ S : {layout} [0|0] "A" X\n'
    message = load_string(text, "dbc", strict=False).messages[0]
    return Binding("current", message, message.signals[0], -2.0, not_available)


@settings(max_examples=300)
@given(
    data=st.sampled_from([3, 8, 64]).flatmap(lambda size: st.binary(min_size=size, max_size=size)),
    start=st.integers(0, 511),
    length=st.integers(1, 32),
    kind=st.sampled_from(["0+", "0-", "1+", "1-"]),
    scaling=st.sampled_from(["1,0", "0.1,-40", "-0.05,822", "2,3"]),
)
def test_any_layout_gives_what_cantools_does(data, start, length, kind, scaling):
    bound = binding(f"{start % (8 * len(data))}|{length}@{kind} ({scaling})", len(data))
    assume(BitFields.suits(bound))
    assert BitFields([bound]).read(data) == {"current": -2.0 * bound.message.decode(data)["S"]}


def test_what_is_not_plain_is_left_to_cantools():
    for layout in ("0|40@1+ (1,0)", "56|16@1+ (1,0)", "63|16@0+ (1,0)", "0|8@1+ (0,0)"):
        assert not BitFields.suits(binding(layout))
    fields = BitFields([binding("0|16@1- (0.1,5)", 2, not_available=(-3271.8,))])
    assert fields.read(b"\x0a\x00") == {"current": -12.0}
    assert fields.read(b"\x00\x80") is fields.read(b"\x0a") is None
