"""The memory and the time that a solve may use."""

import time
from pathlib import Path

import psutil

from .controls import Controls

# Pairs of a container's limit and its use, in the second and the first version of Linux control groups.
_CONTAINER_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)


class OutOfTime(Exception):
    """`max_time` has passed."""


def free_memory() -> float:
    """The bytes that this process can still get from its machine, its container and its own limits."""
    free = [float(psutil.virtual_memory().available)]
    for limit, statistics, entry in _CONTAINER_FILES:
        try:
            used = dict(line.split() for line in Path(statistics).read_text().splitlines())[entry]
            free.append(int(Path(limit).read_text()) - int(used))
        except (OSError, ValueError, KeyError):
            continue  # no such control group, or one without a limit
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        use = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, use.vms), (psutil.RLIMIT_DATA, use.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(cap - taken)
    return max(min(free), 0.0)


def in_words(n_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes:.0f} bytes"


class Budget:
    """The limits of one solve, counted from now. All ranks of a team come to the same decisions."""

    def __init__(self, controls: Controls) -> None:
        self._team, self._start, self._seconds = controls.team, time.monotonic(), controls.max_time
        free = self._team.agree(free_memory() / self._team.ranks_on_machine)
        given = controls.max_memory
        self.memory = min(free, given or free)
        words = "max_memory allows only {}" if self.memory == given else "only {} is free (see max_memory)"
        self.memory_in_words = words.format(in_words(self.memory))
        self.is_given = given is not None or self._seconds is not None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def out_of_time_here(self) -> bool:
        """For work that the ranks do separately."""
        return self._seconds is not None and self.elapsed > self._seconds

    def has_time_for(self, seconds: float) -> bool:
        return self._seconds is None or self._team.agree(self.elapsed + seconds <= self._seconds)

    def check_time(self) -> None:
        if not self.has_time_for(0):
            raise OutOfTime

    def require(self, n_bytes: float, what: str, remedy: str) -> None:
        if n_bytes > self.memory:
            raise MemoryError(
                f"{what} would need about {in_words(n_bytes)} of memory, but {self.memory_in_words}. {remedy}"
            )
