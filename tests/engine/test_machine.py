"""A container's limits, on a made-up host with 64 cores."""

import os

import pytest

from mach_spark.engine import machine
from mach_spark.engine.local import LocalEngine
from mach_spark.engine.spark.resources import allot, local_heap

GIB = 2**30
VERSION_1 = "5:memory:/docker/1\n3:cpu,cpuacct:/docker/1\n1:name=systemd:/\n"


@pytest.fixture
def host(tmp_path, monkeypatch):
    def describe(groups, files, affinity=64):
        for name, text in (files | {"own": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}")
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(affinity), raising=False)

    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "physical_memory", lambda: 256 * GIB)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    return describe


@pytest.mark.parametrize(
    ("groups", "files", "affinity"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n", "memory.max": 8 * GIB}, 64),
        ("0::/\n", {"cpu.max": "max 100000\n", "memory.max": 8 * GIB}, 2),
        (
            "0::/pod/job\n",
            {
                "pod/cpu.max": "150000 100000",
                "pod/memory.max": "max",
                "pod/job/memory.max": 8 * GIB,
            },
            64,
        ),
        (
            VERSION_1,
            {
                "cpu,cpuacct/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 8 * GIB,
            },
            64,
        ),
    ],
    ids=["quota", "affinity", "a parent's quota", "version 1"],
)
def test_both_engines_are_sized_for_the_container(host, groups, files, affinity):
    host(groups, files, affinity)
    assert machine.machine_memory() == 6 * GIB
    assert LocalEngine(6 * GIB).budget.slots == 2
    spark = allot({"spark.master": "local[*]"}, None, heap=local_heap(None), cores=2)
    assert spark.slots == 2
    assert spark.driver_memory > GIB


def test_no_limit_leaves_the_whole_host(host):
    host(VERSION_1, {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000})
    assert (machine.usable_cores(), machine.machine_memory()) == (64, 192 * GIB)
