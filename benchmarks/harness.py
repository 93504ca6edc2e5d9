"""Runs a whole command in a process of its own, and measures it from outside."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    output: str
    finished: bool  # False if it was stopped at the time cap

    def __str__(self) -> str:
        over = "" if self.finished else "over "
        return f"{over}{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {self.peak_gb:.2f} GB"


def measure(*command: object, cap_seconds: float = 1800) -> Measured:
    """Raises if the command fails."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, start_new_session=True
        )
        cap = threading.Timer(cap_seconds, os.killpg, (process.pid, signal.SIGKILL))
        cap.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
        finally:
            cap.cancel()
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode and seconds < cap_seconds:
        raise RuntimeError(f"{' '.join(map(str, command))} exited with {process.returncode}:\n{text[-3000:]}")
    peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return Measured(seconds, usage.ru_utime + usage.ru_stime, peak_gb, text, process.returncode == 0)


def ftr(*arguments: object, cap_seconds: float = 1800) -> Measured:
    return measure(sys.executable, "-m", "pipelines", *arguments, cap_seconds=cap_seconds)


def require(holds: object, claim: str) -> None:
    """Unlike `assert`, this cannot be switched off."""
    if not holds:
        raise SystemExit(f"verification failed: {claim}")
