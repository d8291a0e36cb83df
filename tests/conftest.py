import os

import pytest
from hypothesis import settings

from support.data import PANASONIC, real
from support.devices import BMS_DBC, Device
from support.processes import COMMAND, Embedded, Mosquitto, Process, Subscriber, succeeds

# Otherwise every daemon under test would set about compiling. test_compiled.py turns it on.
os.environ["CELLGAUGE_NUMBA"] = "0"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def spawn(tmp_path):
    started = []

    def start(*command, **environment):
        started.append(Process(command, tmp_path, **environment))
        return started[-1]

    yield start
    for process in started:
        process.popen.kill()
        process.popen.wait()
        print(process.output)


@pytest.fixture
def daemon(spawn, tmp_path):
    def start(broker, channels, top="", **environment):
        (tmp_path / "config.toml").write_text(f'node = "bench"\n{top}\n{broker.toml}\n{channels}')
        return spawn(*COMMAND, "run", "-c", tmp_path / "config.toml", **environment)

    return start


@pytest.fixture
def mosquitto(spawn, tmp_path):
    """Not yet started."""
    return Mosquitto(spawn, tmp_path)


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request):
    return (
        Embedded() if request.param == "embedded" else request.getfixturevalue("mosquitto").start()
    )


@pytest.fixture
def subscribe():
    made = []

    def connect(port, node="bench"):
        made.append(Subscriber(port, node))
        return made[-1]

    yield connect
    for subscriber in made:
        subscriber.close()


@pytest.fixture
def plug_in(tmp_path):
    made = []

    def connect(name="port"):
        made.append(Device(tmp_path / name))
        return made[-1]

    yield connect
    for device in made:
        device.unplug()


@pytest.fixture
def bms_dbc(tmp_path):
    (tmp_path / "bms.dbc").write_text(BMS_DBC)
    return tmp_path / "bms.dbc"


@pytest.fixture(scope="session")
def panasonic_profile(tmp_path_factory):
    folder, profile = real(PANASONIC), tmp_path_factory.mktemp("fit") / "cell.toml"
    runs = [("--dynamic", folder / f"drive_cycle{k}_25c.csv") for k in (1, 2)]
    succeeds("fit", "--ocv", folder / "ocv_25c.csv", *runs[0], *runs[1], "-o", profile)
    return profile
