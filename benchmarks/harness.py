"""Runs a whole command in a process of its own, and measures it from outside."""

import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    output: str
    finished: bool  # False if it was stopped at the time cap

    def __str__(self) -> str:
        if not self.finished:
            return f"stopped after {self.seconds:.0f} s"
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {self.peak_gb:.2f} GB"


# A child's peak memory starts at its parent's, so a small process stands in between.
_BETWEEN = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
figures = time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss
print(*figures, file=open(sys.argv[1], "w"))
sys.exit(os.waitstatus_to_exitcode(status))
"""


def measure(*command: object, cap_seconds: float = 1800) -> Measured:
    """Raises if the command fails."""
    words = list(map(str, command))
    with tempfile.TemporaryFile("w+") as output, tempfile.NamedTemporaryFile("r") as figures:
        between = [sys.executable, "-S", "-c", _BETWEEN, figures.name, *words]
        with subprocess.Popen(between, stdout=output, stderr=output, start_new_session=True) as process:
            try:
                process.wait(cap_seconds)
            except subprocess.TimeoutExpired:
                return Measured(cap_seconds, 0, 0, "", finished=False)
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
        output.seek(0)
        text = output.read()
        if process.returncode:
            raise RuntimeError(f"{' '.join(words)} exited with {process.returncode}:\n{text[-3000:]}")
        seconds, cpu_seconds, peak = map(float, figures.read().split())
    return Measured(
        seconds, cpu_seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), text, True
    )


def ftr(*arguments: object, cap_seconds: float = 1800) -> Measured:
    return measure(sys.executable, "-m", "pipelines", *arguments, cap_seconds=cap_seconds)


def require(holds: object, claim: str) -> None:
    """Unlike `assert`, this cannot be switched off."""
    if not holds:
        raise SystemExit(f"verification failed: {claim}")
