"""Jobs that the S3 tests run in processes of their own, to kill them or to race them."""

import multiprocessing
import os
import signal
from contextlib import nullcontext

import botocore.handlers

import mach_spark
from mach_spark.storage.s3 import S3Location

# Each process starts as a copy of one that has loaded the libraries, which saves seconds.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    ["boto3", "pandas", "psutil", "pyarrow.compute", "pyarrow.fs", "scipy.linalg"]
    + [f"mach_spark.api.{job}" for job in ("detect", "prepare", "update")]
)


def killed_at(step, job, *arguments, **options):
    """Run a public function, and kill it before its write number `step`. True if it was killed."""
    process = PROCESSES.Process(target=_until, args=(step, job, arguments, options))
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def _until(step, job, arguments, options):
    def count(request, **_):
        nonlocal step
        if request.method not in ("GET", "HEAD") and (step := step - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    botocore.handlers.BUILTIN_HANDLERS.append(("before-send", count))
    getattr(mach_spark, job)(*arguments, **options)


def update_together(barrier, model, rows, leased):
    """Update as another process does. Returns how many times this one lost and had to repeat."""
    lock = S3Location.lock
    if not leased:  # as if each had stalled until its lease lapsed
        S3Location.lock = lambda self, wait: nullcontext()
    try:
        barrier.wait()
        try:
            mach_spark.update(model, rows)
        except mach_spark.InputError as error:
            if "another job wrote" not in str(error):
                raise
            mach_spark.update(model, rows)
            return 1
        return 0
    finally:
        S3Location.lock = lock
