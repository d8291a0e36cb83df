"""A stand-in serial device that owes nothing to cellgauge's simulator."""

import os
import select
import tty


class Device:
    def __init__(self, link):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(self._slave))
        self.path = link

    def send(self, data):
        data = data.encode() if isinstance(data, str) else data
        while data:
            data = data[os.write(self._master, data) :]

    def received(self):
        ready, _, _ = select.select([self._master], [], [], 0.1)
        return os.read(self._master, 4096) if ready else b""

    def unplug(self):
        if self._master is not None:
            os.close(self._master)
            os.close(self._slave)
            self.path.unlink()
            self._master = None


BMS_DBC = """VERSION ""
NS_ :
BS_:
BU_: BMS
BO_ 513 Amps: 8 BMS
 SG_ PackCurrent : 7|24@0- (0.1,0) [0|0] "mA" Vector__XXX
 SG_ Uptime : 31|16@0+ (1,0) [0|0] "s" Vector__XXX
BO_ 2566848770 Volts: 4 BMS
 SG_ PackVoltage : 0|16@1+ (0.0001,0) [0|0] "V" Vector__XXX
 SG_ Temp : 16|16@1+ (0.1,-40) [0|0] "degC" Vector__XXX
VAL_ 2566848770 PackVoltage 65535 "SNA" ;
"""
"""Charge is positive, the byte orders differ, and the second ID is extended."""


def bms_frames(time_s, current_a, voltage_v, temperature_c=25.0):
    """(ID, data) pairs for BMS_DBC, packed without cantools."""
    amps = round(-current_a * 1e4).to_bytes(3, signed=True) + (round(time_s) % 65536).to_bytes(2)
    volts = round(voltage_v * 1e4).to_bytes(2, "little")
    temperature = round((temperature_c + 40) * 10).to_bytes(2, "little")
    return [(0x201, amps + bytes(3)), (0x18FF0102, volts + temperature)]


def slcan(frames):
    return "".join(
        (f"T{ident:08X}" if ident > 0x7FF else f"t{ident:03X}") + f"{len(data)}{data.hex()}\r"
        for ident, data in frames
    )
