"""Find and end a test server by the file `pid` in its directory."""

import shutil
from contextlib import suppress
from pathlib import Path

import psutil


def find_server(directory: Path, last_argument: str) -> psutil.Process | None:
    """The last word of its command line tells it from a process that has reused its id."""
    with suppress(FileNotFoundError, psutil.Error):
        process = psutil.Process(int((directory / "pid").read_text()))
        if process.cmdline()[-1:] == [last_argument]:
            return process
    return None


def end_server(directory: Path, server: psutil.Process | None) -> None:
    """End it with its descendants, if it runs, and delete its data."""
    if server:
        processes = [server, *server.children(recursive=True)]
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()  # Nothing is kept, so there is nothing to shut down cleanly.
        psutil.wait_procs(processes, timeout=10)
    if (directory / "pid").exists():
        (directory / "pid").unlink()
        shutil.rmtree(directory / "data", ignore_errors=True)
