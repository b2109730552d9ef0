"""How much memory a process can still get."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# For each version of Linux control groups: the files of its limits, and the statistics of what is taken.
# The page cache is not among those, since it gives way.
_LIMITS = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
_TAKEN = {"cgroup2": ("anon", "shmem"), "cgroup": ("total_rss", "total_shmem")}


def free_memory(on_machine: int = 1, root: Path = Path("/")) -> float:
    """The bytes that this process can still get. `root` is the folder that holds `proc` and `sys`.

    The ranks divide what their machine and their job or container leave. `ulimit` holds for each alone.
    """
    common = [psutil.virtual_memory().available]
    with suppress(OSError):  # not Linux
        common += [room for kind, group in _control_groups(root) for room in _room(kind, group)]
    free = [min(common) / on_machine]
    if sys.platform == "linux":
        import resource

        for limit, taken in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                free.append(cap - getattr(psutil.Process().memory_info(), taken))
    return max(float(min(free)), 0.0)


def _control_groups(root: Path) -> Iterator[tuple[str, Path]]:
    """This process's groups and all that enclose them: Slurm limits the job, and runs a task far below."""
    paths = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        if " cgroup" not in line:
            continue
        fields = line.split(" ")
        top, mount, kind = fields[3], root / fields[4].lstrip("/"), fields[fields.index("-") + 1]
        if kind in paths and (kind == "cgroup2" or "memory" in fields[-1].split(",")):
            # A container sees the tree from its own group downward.
            below = paths[kind].relative_to(top) if paths[kind].is_relative_to(top) else PurePosixPath()
            yield from ((kind, mount / group) for group in (below, *below.parents))


def _room(kind: str, group: Path) -> Iterator[int]:
    """What each of the group's limits leaves free."""
    statistics = {}
    with suppress(OSError):
        statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    taken = sum(int(statistics.get(name, 0)) for name in _TAKEN[kind])
    if inherited := statistics.get("hierarchical_memory_limit"):  # also from groups that are out of sight
        yield int(inherited) - taken
    for name in _LIMITS[kind]:
        with suppress(OSError, ValueError):  # no such controller, or the word "max"
            yield int((group / name).read_text()) - taken
