"""Real processes and a real MQTT client, on loopback."""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import paho.mqtt.client as paho
import pytest

COMMAND = (sys.executable, "-m", "cellgauge")
PATIENCE_S = 60


def cellgauge(*arguments, cwd=None):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=300)


def succeeds(*arguments, cwd=None):
    done = cellgauge(*arguments, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


def one_error(done):
    """The message of a command that failed as it should."""
    assert done.returncode == 1, done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ")
    return line


def until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def _own_ports():
    """Apart for each pytest worker, and below those that the kernel gives to connections."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    first = 20_000 + 500 * (worker % 24)
    return itertools.cycle(range(first, first + 500))


_PORTS = _own_ports()


def free_port():
    for port in itertools.islice(_PORTS, 500):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail("no free port on loopback")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def tool(name):
    """Skips the test without it, or under .ci/run fails."""
    if program := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
        return program
    give_up = pytest.fail if os.environ.get("CELLGAUGE_REQUIRE_TOOLS") else pytest.skip
    return give_up(f"{name} is not installed")


class Process:
    def __init__(self, command, folder, **environment):
        self._log = folder / f"output-{time.monotonic_ns()}.txt"
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                map(str, command), stdout=log, stderr=log, cwd=folder, env=os.environ | environment
            )

    @property
    def output(self):
        return self._log.read_text()

    def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self.popen.wait(PATIENCE_S)


class Mosquitto:
    def __init__(self, spawn, folder):
        self._program = tool("mosquitto")
        self._spawn, self._config = spawn, folder / "mosquitto.conf"
        self.port = free_port()
        self.toml = f'[mqtt]\nurl = "mqtt://127.0.0.1:{self.port}"'

    def start(self, config=None):
        usual = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
        self._config.write_text(config or usual)
        self.process = self._spawn(self._program, "-c", self._config)
        until(lambda: is_listening(self.port), "Mosquitto")
        return self


class Embedded:
    def __init__(self):
        self.port = free_port()
        self.toml = f'[broker]\nlisten = "127.0.0.1:{self.port}"'


def _no_constants(name):
    raise AssertionError(f"{name} is not JSON")


class Subscriber:
    """Keeps everything under cellgauge/<node>/, by the rest of the topic."""

    def __init__(self, port, node="bench", session=None):
        until(lambda: is_listening(port), "the broker")
        self.messages, granted = [], []
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, session, not session)
        self._client.reconnect_delay_set(1, 2)
        self._prefix = f"cellgauge/{node}/"
        self._client.on_message = lambda _, __, message: self.messages.append(message)
        self._client.on_subscribe = lambda *_: granted.append(True)
        self._client.on_connect = lambda client, *_: client.subscribe(self._prefix + "#", qos=1)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        until(lambda: granted, "the subscription")

    def on(self, topic):
        return [each for each in list(self.messages) if each.topic == self._prefix + topic]

    def texts(self, topic):
        return [each.payload.decode() for each in self.on(topic)]

    def json(self, topic):
        return [json.loads(text, parse_constant=_no_constants) for text in self.texts(topic)]

    def wait(self, topic, count=1):
        until(lambda: len(self.on(topic)) >= count, f"{count} on {topic}")
        return self.json(topic)

    def wait_status(self, topic, status):
        until(lambda: self.texts(topic)[-1:] == [status], f"{topic} to be {status}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
