"""Refuse an output that the disk can't hold, before any of it is written."""

import shutil

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.storage.location import Location


def check_disk_space(directory: Location, nbytes: float, what: str, advice: str) -> None:
    """Only the local disk is checked. `directory` must exist."""
    if directory.local is not None and nbytes > (free := shutil.disk_usage(directory.local).free):
        raise InputError(
            f"{what} would take about {words.size(nbytes)}, and {directory} has "
            f"{words.size(free)} free; {advice}"
        )
