"""Move and copy published directories, in steps that can be made again after a crash."""

from mach_spark.storage.location import Location
from mach_spark.storage.names import POINTER
from mach_spark.storage.output import published, publishing


def move_directory(source: Location, target: Location) -> None:
    """Move a directory to a free place, unless it has gone already.

    An object store moves it file by file. The pointer goes last, so that this package takes the
    target for unfinished until then.
    """
    if not source.exists():
        return
    if source.renames:
        target.parent.mkdir()
        source.rename(target)
        return
    for entry in sorted(source.children(), key=lambda entry: entry.name == POINTER):
        if entry.is_dir():
            move_directory(entry, target.child(entry.name))
        elif entry.exists():
            target.child(entry.name).remove()  # An earlier try may have copied it.
            entry.rename(target.child(entry.name))
    source.remove()


def copy_output(source: Location, target: Location, marker: str) -> None:
    """Publish a copy of a directory of files, in the place of an earlier output."""
    with publishing(target, overwrite=True, marker=marker) as partial:
        for file in published(source).children():
            with file.fetch() as path:
                partial.child(file.name).upload(path)


def output_bytes(directory: Location) -> int:
    """Return the size of a published directory of files."""
    return sum(file.info().size for file in published(directory).children())
