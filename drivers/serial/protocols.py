"""The serial protocols, by the name that a config gives."""

from cellgauge.drivers.serial.codec import Codec
from cellgauge.drivers.serial.daly import DalyCodec
from cellgauge.drivers.serial.ebc import EbcCodec
from cellgauge.drivers.serial.jbd import JbdCodec
from cellgauge.drivers.serial.jk import JkCodec
from cellgauge.drivers.serial.line import LineCodec
from cellgauge.drivers.serial.modbus import ModbusRtuCodec, ModbusTcpCodec
from cellgauge.drivers.serial.scpi import ScpiCodec
from cellgauge.drivers.serial.vedirect import VeDirectCodec

CODECS: dict[str, type[Codec]] = {
    "line": LineCodec,
    "daly": DalyCodec,
    "jbd": JbdCodec,
    "jk": JkCodec,
    "vedirect": VeDirectCodec,
    "scpi": ScpiCodec,
    "ebc": EbcCodec,
    "modbus": ModbusRtuCodec,
    "modbus-tcp": ModbusTcpCodec,
}
