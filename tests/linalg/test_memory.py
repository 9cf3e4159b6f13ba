"""The memory at hand, on mock /proc and /sys trees."""

import resource

import pytest
from mpi4py import MPI

from srfire.linalg.memory import memory_at_hand

NODE = {
    "proc/meminfo": "MemTotal: 99000 kB\nMemAvailable:  60000 kB\n",
    "proc/self/status": "VmSize:\t9000 kB\nVmRSS:\t1000 kB\n",
}


@pytest.fixture
def at_hand(tmp_path, monkeypatch):
    for name in ("SRFIRE_MEMORY", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"):
        monkeypatch.delenv(name, raising=False)

    def measure(files=None, comm=MPI.COMM_SELF):
        for name, text in (NODE | (files or {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return memory_at_hand(comm, tmp_path)

    return measure


@pytest.mark.parallel([1, 2])
def test_the_ranks_on_a_node_share_it(at_hand, monkeypatch):
    assert at_hand(comm=MPI.COMM_WORLD) == 61_440_000 / MPI.COMM_WORLD.size
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x2),3")
    assert at_hand() == 61_440_000 / 4


def test_a_limit_on_any_control_group_above_the_job_counts_and_its_file_cache_does_not(at_hand):
    job = {"memory.max": "9000000\n", "memory.current": "5000000\n", "memory.stat": "anon 4\ninactive_file 2000000\n"}
    files = {f"sys/fs/cgroup/job/{name}": text for name, text in job.items()}
    files |= {"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/step/memory.max": "max\n"}
    assert at_hand(files) == 6_000_000


def test_a_container_of_the_first_version_sees_its_own_group_as_the_root(at_hand):
    files = {"proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n"}
    files |= {
        f"sys/fs/cgroup/memory/memory.{name}_in_bytes": text for name, text in [("limit", "800"), ("usage", "300")]
    }
    assert at_hand(files) == 500


def test_a_limit_on_the_address_space_counts(at_hand, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10_216_000, -1))
    assert at_hand() == 1_000_000


@pytest.mark.parametrize(
    ("text", "count"), [("5MB", 5e6), (" 0.005 gb", 5e6), ("2MiB", 2**21), ("3e6", 3e6), ("1k", 1_024_000)]
)
def test_the_user_may_set_a_limit(at_hand, monkeypatch, text, count):
    monkeypatch.setenv("SRFIRE_MEMORY", text)
    assert at_hand() == count - 1_024_000


def test_a_limit_that_is_no_amount_is_refused(at_hand, monkeypatch):
    monkeypatch.setenv("SRFIRE_MEMORY", "plenty")
    with pytest.raises(ValueError, match="SRFIRE_MEMORY must be an amount of memory.*'plenty'"):
        at_hand()
