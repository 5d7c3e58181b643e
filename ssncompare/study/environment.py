"""The software and hardware that a result came from."""

import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_PACKAGES = ("ssncompare", "numpy", "scipy", "casadi", "pyomo", "cyipopt", "cyipopt-wheels")
_PACKAGES_FOR_NEWTON = ("cvxopt", "pyamg", "scikit-fem", "sympy")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in (*_PACKAGES, *_PACKAGES_FOR_NEWTON):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def describe_environment() -> dict[str, str]:
    hardware = f"{_processor()}, {os.cpu_count()} cores, {machine_memory() / 2**30:.0f} GiB"
    return versions() | {
        "system": f"{platform.system()} {platform.machine()}",
        "hardware": hardware,
    }


def machine_memory() -> int:
    """The bytes that this machine, or its container, can give."""
    memory = psutil.virtual_memory().total
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path("/sys/fs/cgroup", limit).read_text()))
    return memory


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"
