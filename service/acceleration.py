"""Switches the default estimator to its compiled kernels, where Numba is installed.

Compiling takes most of a minute, so the result is kept on disk. Numba notices a change only in
the file of the function that it was handed, so each version of the sources has its own folder.
"""

import asyncio
import fcntl
import hashlib
import logging
import os
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from cellgauge import estimators
from cellgauge.config.errors import InputError
from cellgauge.estimators.default import engine

log = logging.getLogger(__name__)

SWITCH = "CELLGAUGE_NUMBA"
"""Set it to 0 to leave Numba unused."""
_WORTH_LOADING, _WORTH_COMPILING = 20_000, 500_000
"""Samples."""


def is_available() -> bool:
    return os.environ.get(SWITCH) != "0" and _numba_version() is not None


def is_cached() -> bool:
    return os.path.exists(cache_folder() / "ready")  # noqa: PTH110 (Path.exists can raise)


@cache
def _numba_version() -> str | None:
    try:
        return metadata.version("numba")
    except metadata.PackageNotFoundError:
        return None


def cache_folder() -> Path:
    """systemd's for the service, or else the user's."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return Path(os.environ.get("CACHE_DIRECTORY") or home / "cellgauge") / f"numba-{_sources()}"


@cache
def _sources() -> str:
    root = Path(estimators.__file__).parent
    digest = hashlib.sha256(f"{root} {sys.version} {_numba_version()}".encode())
    for path in (root / "kernels.py", root / "circuit.py", *sorted(root.glob("default/*.py"))):
        digest.update(path.read_bytes())
    digest.update(str((root / "default/loop.py").stat().st_mtime_ns).encode())  # As Numba does.
    return digest.hexdigest()[:16]


def compile_now() -> None:
    """Compile or load, and switch over. Of several processes, one compiles and the rest wait."""
    if _numba_version() is None:
        raise InputError("Numba is not installed; in the clone, run: pip install '.[fast]'")
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH if is_cached() else fcntl.LOCK_EX)
            engine.use_numba(str(folder))
            (folder / "ready").touch()
    except OSError as error:
        raise InputError(f"{folder}: cannot keep compiled code there: {error.strerror}") from error
    except ImportError as error:
        raise InputError(f"Numba cannot be imported: {error}") from error


def would_compile(samples: int) -> bool:
    """Whether `prepare` would now take its minute."""
    return samples >= _WORTH_COMPILING and is_available() and not is_cached()


def prepare(samples: int) -> None:
    """Switch over if that repays the wait, for a job of about this many samples."""
    if engine.is_compiled() or samples < _WORTH_LOADING or not is_available():
        return
    if samples >= _WORTH_COMPILING or is_cached():
        _compile_or_say_why()


def _compile_or_say_why() -> None:
    try:
        compile_now()
    except InputError as error:
        log.warning("going on in plain Python: %s", error)


async def in_background() -> None:
    """For the daemon. Another process compiles, since a thread would hold the interpreter."""
    if not is_available():
        return
    if not is_cached():
        log.info("compiling the estimator in the background; until then it runs in plain Python")
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "cellgauge", "compile"),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            start_new_session=True,
        )
        try:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, 19)
            _, said = await process.communicate()
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
        if process.returncode:
            log.warning(
                "going on in plain Python: %s", said.decode(errors="replace")[-300:].strip()
            )
            return
    await asyncio.to_thread(_compile_or_say_why)
    if engine.is_compiled():
        log.info("the estimator now runs compiled")
