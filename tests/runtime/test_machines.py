"""What clusters and containers do to a process: limits on memory, read-only folders, forks."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numba
import psutil
import pytest
from hard_cases import band, solve, with_bath
from threadpoolctl import threadpool_info

import triqs_heom
from triqs_heom import ConvergenceWarning
from triqs_heom.bath.fitting import kernels
from triqs_heom.cli import first_run
from triqs_heom.engines.hierarchy import generator
from triqs_heom.engines.sparse import cost
from triqs_heom.engines.sparse.cost import Size
from triqs_heom.numerics import lanczos
from triqs_heom.runtime import compiled
from triqs_heom.runtime.compiled import Kernel
from triqs_heom.runtime.memory import free_memory
from triqs_heom.runtime.threads import one_blas_thread

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="about the limits and libraries of Linux")

JOB = "system.slice/slurmstepd.scope/job_7"
UNLIMITED = 2**63 - 4096
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime shared:9 - cgroup cgroup rw,memory"
V2 = "42 32 0:39 / /sys/fs/cgroup rw,relatime - cgroup2 cgroup2 rw"
MACHINES = {  # the process's groups, their mounts, and the files below /sys/fs/cgroup; 6000 bytes are free
    "slurm, version 2": (
        f"0::/{JOB}/step_0/user/task_3",
        V2,
        {
            f"{JOB}/memory.max": 8000,
            f"{JOB}/memory.stat": "anon 1500\nfile 4000\nshmem 500",
            f"{JOB}/step_0/user/task_3/memory.max": "max",
            f"{JOB}/step_0/user/task_3/memory.stat": "anon 100",
            "system.slice/slurmstepd.scope/job_8/memory.max": 10,
        },
    ),
    "slurm, version 1": (
        "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7/step_0/task_3\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes": 8000,
            "memory/slurm/uid_1/job_7/memory.stat": "rss 0\ntotal_rss 2000\ntotal_cache 4000",
            "memory/slurm/uid_1/job_7/step_0/task_3/memory.limit_in_bytes": UNLIMITED,
        },
    ),
    "throttled": ("0::/a", V2, {"a/memory.max": "max", "a/memory.high": 6000}),
    "container, version 2": ("0::/", V2, {"memory.max": 7000, "memory.stat": "anon 1000"}),
    "within a container, version 1": (
        "4:memory:/docker/abc/job",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 9000, "memory/job/memory.limit_in_bytes": 6000},
    ),
    "limit out of sight": (
        "4:memory:/pod/abc",
        V1.format("/pod/abc"),
        {"memory/memory.stat": "hierarchical_memory_limit 7000\ntotal_rss 1000"},
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_ranks_divide_what_their_control_groups_leave(tmp_path, machine):
    groups, mounts, files = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (free_memory(root=tmp_path), free_memory(4, tmp_path)) == (6000, 1500)


@linux_only
def test_each_rank_has_its_own_address_space(monkeypatch, tmp_path):
    limits = {psutil.RLIMIT_AS: (9000, 9000), psutil.RLIMIT_DATA: (psutil.RLIM_INFINITY,) * 2}
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(vms=1000, data=500))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr("resource.getrlimit", limits.get)
    assert free_memory(1, tmp_path) == free_memory(8, tmp_path) == 8000


def test_ranks_number_their_own_couplings():
    large, ranks = Size(4e8, 2e8, 9e8, 2.5e10), SimpleNamespace(size=64, block=2)
    assert not large.overflow(ranks)
    assert "distribute=True on 7 or more" in large.overflow()
    assert "1.2e+09 unknowns" in Size(4e8, 2e8, 1.2e9, 3e10).overflow(ranks)


def test_the_end_of_the_offsets_is_not_blamed_on_memory(monkeypatch):
    monkeypatch.setattr(cost, "_MOST_OFFSETS", 2e4)
    with pytest.raises(MemoryError, match="32-bit offsets"):
        solve(with_bath("Delta_iw", band), tier=6, n_poles=4)
    with pytest.warns(ConvergenceWarning, match="32-bit offsets"):
        solve(with_bath("Delta_iw", band), accuracy=1e-4)


@linux_only
def test_the_blas_of_numpy_and_scipy_is_kept_to_one_thread():
    """An old threadpoolctl silently misses the libraries of new wheels."""
    mapped = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    with one_blas_thread():
        threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    assert all(threads.get(path) == 1 for path in mapped if "openblas" in Path(path).name)


def python(script, folder, **variables):
    kept = {name: x for name, x in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=kept | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """File modes do not bind the superuser, so plain files stand where the folders would have to be made."""
    copy = tmp_path / "triqs_heom"
    shutil.copytree(Path(triqs_heom.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for path in [tmp_path / "home", *(p.with_name("__pycache__") for p in copy.rglob("__init__.py"))]:
        path.touch()
    script = (
        "from triqs_heom import Solver; from triqs_heom.bath.fitting import kernels\n"
        "from triqs_heom.runtime.compiled import compile_notice\n"
        "with compile_notice(print): print(kernels.__file__, kernels._square(3 + 4j), sep='\\n')"
    )
    notice, path, square = python(script, tmp_path, HOME=str(tmp_path / "home")).splitlines()
    assert "NUMBA_CACHE_DIR" in notice
    assert copy.resolve() in Path(path).resolve().parents and float(square) == 25


@pytest.fixture
def outer(tmp_path, monkeypatch):
    """Loads and calls a kernel that calls one of another file; gives its value and its hits in the cache."""
    header = "from triqs_heom.runtime.compiled import compiled\n"
    monkeypatch.setattr(triqs_heom, "__path__", [*triqs_heom.__path__, str(tmp_path)])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "outer.py").write_text(f"{header}from .inner import g\n@compiled\ndef f(x): return g(x)")

    def called(factor=2):
        (tmp_path / "inner.py").write_text(f"{header}@compiled\ndef g(x): return {factor} * x")
        importlib.invalidate_caches()
        compiled._checksum.cache_clear()  # as in a new process
        kernel = importlib.import_module("triqs_heom.outer").f
        value = kernel(1)
        del sys.modules["triqs_heom.outer"], sys.modules["triqs_heom.inner"]
        return value, sum(kernel.dispatcher.stats.cache_hits.values())

    return called


def test_a_change_to_an_imported_kernel_is_noticed(outer):
    assert [outer(2), outer(2), outer(30)] == [(2, 0), (2, 1), (30, 0)]


@pytest.mark.parametrize(("files", "length"), [("*.nbi", -20), ("*.nbi", 0), ("*.nbc", -20)])
def test_a_damaged_cache_is_replaced(outer, tmp_path, files, length):
    assert outer() == (2, 0)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:length])
    assert [outer(), outer(), outer()] == [(2, 0), (2, 0), (2, 1)]


def test_kernels_run_on_a_full_disk(outer):
    with patch("os.replace", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert [outer(), outer()] == [(2, 0), (2, 0)]


FIRST_RUN = """
import os
from triqs_heom.bath.fitting import kernels
from triqs_heom.cli import first_run
from triqs_heom.engines.hierarchy import labels
import numpy as np

def hierarchy():
    labels.unrank(0, np.ones(1, int), np.ones((2, 2), int), np.ones(1, int))

first_run._compile_the_hierarchy = hierarchy
with first_run.first_run(print):
    kernels._square(1j)
    os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)  # as if the fit took longer to compile
    hierarchy()
print(sum(labels.unrank.dispatcher.stats.cache_hits.values()))
"""


@linux_only
def test_the_first_run_says_once_that_it_compiles_and_has_a_child_help(tmp_path):
    notice, hits = python(
        FIRST_RUN, Path.cwd(), NUMBA_CACHE_DIR=str(tmp_path), NUMBA_NUM_THREADS="2"
    ).splitlines()
    assert "Compiling" in notice and "only once" in notice and hits == "1"


def test_the_child_compiles_the_hierarchy_without_a_fit(monkeypatch):
    for name, kernel in vars(kernels).items():
        if isinstance(kernel, Kernel):
            monkeypatch.setattr(kernels, name, None)
    first_run._compile_the_hierarchy()
    assert generator.assemble.dispatcher.signatures and lanczos._continued_fraction.dispatcher.signatures


def test_an_import_loads_only_what_a_solve_needs():
    loaded = python(
        "import sys, triqs_heom; print(*sys.modules)", Path.cwd(), TRIQS_HEOM_BACKEND="embedded"
    ).split()
    scipy = {f"scipy.{name}" for name in ("fft", "integrate", "interpolate", "optimize", "signal", "stats")}
    assert not (scipy | {"click", "matplotlib", "mpi4py", "rich", "triqs_heom.dmft"}).intersection(loaded)


FORK = """
import os, numba, pytest
from triqs_heom.runtime.threads import in_parallel, n_threads

def rows():
    done = []
    in_parallel(lambda lo, hi: done.extend(range(lo, hi)), 0, 100, 1e9)
    return sorted(done)

assert n_threads() == 3 and rows() == list(range(100))
with pytest.raises(ValueError, match="not initialized"):  # OpenMP would end a child that uses it
    numba.threading_layer()
if not os.fork():
    os._exit(rows() != list(range(100)))
numba.set_num_threads(2)
print(os.wait()[1], n_threads())
"""


@linux_only
def test_a_process_may_fork_after_its_kernels_have_used_threads():
    assert python(FORK, Path.cwd(), NUMBA_NUM_THREADS="3").split() == ["0", "2"]
