import errno
import os
import re
import uuid

import can
import pytest
from typer.testing import CliRunner

from cellgauge.drivers.samples import Sample
from cellgauge.service.cli.app import app
from support.data import simulate, write_log
from support.frames import REPLIES, STREAMS
from support.processes import free_port

LFP = 'chemistry = "lfp", capacity_ah = 100, series = 4'
NMC = 'chemistry = "nmc", capacity_ah = 3'


@pytest.fixture
def check(tmp_path):
    def run(source, cell=LFP, duration_s=0.4):
        config = tmp_path / "c.toml"
        config.write_text(f"[channels.a]\ncell = {{ {cell} }}\nsource = {{ {source} }}\n")
        done = CliRunner().invoke(
            app,
            ["check", "-c", str(config), "--duration-s", str(duration_s)],
            catch_exceptions=False,
        )
        assert done.exit_code == ("problem:" in done.output)
        return done.output

    return run


def on(device, protocol, extra=""):
    return f'driver = "serial", port = "{device.path}", protocol = "{protocol}"{extra}'


def test_a_sound_device_shows_its_readings_and_rate(check, plug_in):
    output = check(on(plug_in().serve(REPLIES["jbd"]), "jbd", ", poll_period_s = 0.1"), LFP, 1.5)
    assert "12.500 A    13.200 V  21.0 C  BMS SOC 64.0%  4 cells, 3.298 to 3.302 V" in output
    assert "a: ok" in output
    assert " Hz" in output


def test_a_count_that_the_device_contradicts(check, plug_in):
    output = check(on(plug_in().serve(REPLIES["jk"]), "jk"), LFP.replace("4", "5"), 1)
    assert "the device reports 4 cells, but series is 5: set series = 4" in output


@pytest.mark.parametrize(
    ("protocol", "sends", "says"),
    [
        ("line", b"", "no data on"),
        ("daly", b"", "no reply to our requests"),
        ("line", bytes([0x80, 0xF8, 0x00, 0x78]), "A wrong baud rate looks like this"),
        ("jk", bytes([0x80, 0xF8, 0x00, 0x78]), "check the baud rate (now 115200)"),
        ("line", STREAMS["vedirect"] * 2, 'set protocol = "vedirect"'),
        ("line", b"hello\n", "expected the columns current, voltage"),
    ],
    ids=range(6),
)
def test_a_serial_device_that_gives_no_sample(check, plug_in, protocol, sends, says):
    assert says in check(on(plug_in().serve({}, sends), protocol))


def test_no_permission(check, plug_in, monkeypatch):
    device, really_open = plug_in(), os.open
    device.path.chmod(0)

    def refuse(path, *rest, **keys):
        if path == str(device.path):
            raise PermissionError(errno.EACCES, "Permission denied")
        return really_open(path, *rest, **keys)

    if os.geteuid() == 0:  # Root may open anything.
        monkeypatch.setattr(os, "open", refuse)
    assert "add your user to the dialout group" in check(on(device, "line"))


def test_a_can_bus_without_the_frames(check):
    name = str(uuid.uuid4())
    source = f'driver = "can", interface = "virtual", channel = "{name}", preset = "daly"'
    output = check(source)
    assert "no frames on" in output
    assert "set poll = true" in output
    with can.Bus(name, "virtual") as bus:
        for ident in (0x351, 0x355, 0x356):
            bus.send_periodic(can.Message(0, ident, False, data=bytes(8)), 0.02)
        output = check(source)
    assert "IDs seen: 0x351 0x355 0x356. They match the preset pylontech" in output


def test_a_broker_that_is_not_there(check):
    source = f'driver = "mqtt", url = "mqtt://127.0.0.1:{free_port()}", topic = "t"'
    assert "cannot connect to mqtt://127.0.0.1" in check(source, duration_s=0.1)


@pytest.mark.parametrize(
    ("amps", "volts", "steps", "says"),
    [
        (1, 1, "drive", "a: ok, 31 samples at 1 Hz\n$"),
        (1, 1, "cc", "a: ok, 30 samples at 1 Hz\n$"),
        (-1, 1, "drive", "problem: the current is reversed"),
        (-1, 1, "cc", "warning: the current may be reversed: the voltage falls on charge"),
        (1, 1000, "drive", "looks like mV, not V"),
        (1000, 1, "drive", "If it is mA"),
        (1, 13, "drive", "does not fit series = 1: .* series = 13 would"),
    ],
)
def test_mistakes_in_the_readings(check, tmp_path, amps, volts, steps, says):
    ticks = simulate(duration_s=30, soc=0.6, steps=[{"kind": steps, "c_rate": 0.7}])
    rows = [tick.sample for tick in ticks[steps == "cc" :]]
    write_log(tmp_path / "a.csv", [Sample(t, i * amps, v * volts) for t, i, v, *_ in rows])
    assert re.search(says, check('driver = "log", path = "a.csv"', NMC, 30))
