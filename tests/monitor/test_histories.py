"""Random histories of a directory, against a plain account of which cells it should have scored."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from mach_spark import detect, rollback
from tests.monitor import watching
from tests.monitor.watching import HOSTS, journal_of, killed_at, scores_in, time_of

WARM_UP = 32
LENGTHS = st.integers(1, 20)
KILLS = st.none() | st.none() | st.sampled_from(range(150, 0, -1))  # before which write, if any


@dataclass(frozen=True)
class Window:
    start: int
    stop: int
    hosts: tuple[str, ...]
    correction: float = 0.0

    def table(self):
        table = watching.steps(self.start, self.stop, self.hosts)
        return table.assign(cpu=table.cpu + self.correction)


FIRST = Window(0, 40, HOSTS)


class Account:
    """The reference: which windows are in, and which (host, step) each has added."""

    def __init__(self, windows, keep):
        self.keep = keep
        self.cells = set()
        self.first_step = 0
        self.batches = []  # the cells that each window has added, unless it has expired
        for window in windows:
            new = self.new_in(window)
            self.cells |= new
            if keep:
                self.first_step = max(self.first_step, last_step(new) + 1 - keep)
            while self.batches and last_step(self.batches[0]) < self.first_step:
                del self.batches[0]
            self.batches.append(new)

    def new_in(self, window):
        """A cell is new if its step has had no data, or its host none from that step on."""
        seen = {step for _, step in self.cells}
        latest = dict(sorted(self.cells))
        return {
            (host, step)
            for host in window.hosts
            for step in range(max(window.start, self.first_step), window.stop)
            if step not in seen or step > latest.get(host, -1)
        }

    def scored(self):
        cells = (cell for batch in self.batches for cell in batch)
        scored = ((host, step) for host, step in cells if step >= WARM_UP or host not in HOSTS)
        return {(host, time_of(step)) for host, step in scored}


def last_step(cells):
    return max(step for _, step in cells)


class Directory(RuleBasedStateMachine):
    clean_runs: Path  # by the windows that they have had, for all histories

    @initialize(keep=st.sampled_from([None, 40]))
    def start(self, keep):
        self.out = Path(tempfile.mkdtemp(dir=self.clean_runs))
        self.keep = keep
        self.hosts = HOSTS
        self.arrivals = 0
        self.windows = [FIRST]
        self.undoable = 0
        self.run(FIRST, self.out)

    def run(self, window, directory):
        return detect(window.table(), directory, keep=self.keep, ranks=2, warm_up=WARM_UP)

    @property
    def account(self):
        return Account(self.windows, self.keep)

    @property
    def end(self):
        return last_step(self.account.cells) + 1

    def give(self, window, kill=None):
        """Run a window. After a kill, it is in or it is not, and a repeat then tidies up."""
        new = self.account.new_in(window)
        if kill is None:
            result = self.run(window, self.out)
            assert result.entries == 2 * len(new)
            if new and min(step for _, step in new) > self.end:
                assert any("gap" in note for note in result.notes)
            if not new:
                assert result.warnings
        else:
            with killed_at(kill, swaps=kill % 2):
                self.run(window, self.out)
            visible = set(scores_in(self.out)[["host", "time"]].itertuples(index=False, name=None))
            if journal_of(self.out)[-1]["number"] < len(self.windows):
                assert visible == self.account.scored()
                new = None
            assert self.run(self.windows[-1], self.out).repeated
        if new:
            self.windows.append(window)
            self.undoable = min(7, self.undoable + 1)

    @rule(length=LENGTHS, gap=st.sampled_from([0, 0, 7]), kill=KILLS)
    def next_window(self, length, gap, kill):
        self.give(Window(self.end + gap, self.end + gap + length, self.hosts), kill)

    @rule(back=LENGTHS, length=LENGTHS, kill=KILLS)
    def overlap(self, back, length, kill):
        self.give(Window(self.end - back, self.end + length, self.hosts), kill)

    @rule(back=st.integers(2, 35), length=LENGTHS, some=st.integers(3, 8), kill=KILLS)
    def late_file(self, back, length, some, kill):
        start = self.end - back
        self.give(Window(start, min(start + length, self.end), self.hosts[-some:]), kill)

    @rule(choice=st.integers(0, 99))
    def repeat(self, choice):
        listed = self.windows[-len(self.account.batches) :]
        number = len(self.windows) - 1 - choice % len(listed)
        result = self.run(self.windows[number], self.out)
        assert (result.repeated, result.batch) == (True, f"{self.out}/scores/batch={number:06}")

    @rule()
    def corrected_file(self):
        last = self.windows[-1]
        result = self.run(Window(last.start, last.stop, last.hosts, 0.5), self.out)
        assert result.repeated
        assert any("values differ" in warning for warning in result.warnings)

    @rule(leaving=st.integers(0, 2), coming=st.integers(0, 2))
    def change_hosts(self, leaving, coming):
        newcomers = [f"new-{self.arrivals + number}" for number in range(coming)]
        self.arrivals += coming
        self.hosts = (*self.hosts[min(leaving, len(self.hosts) - 4) :], *newcomers)

    @precondition(lambda self: self.undoable)
    @rule(count=st.integers(1, 3))
    def roll_back(self, count):
        count = min(count, self.undoable)
        assert len(rollback(self.out, windows=count).undone) == count
        del self.windows[-count:]
        self.undoable -= count

    def clean_run(self, windows):
        directory = self.clean_runs / f"clean-{hash((self.keep, *windows))}"
        if not directory.exists():
            if windows[:-1]:
                shutil.copytree(self.clean_run(windows[:-1]), directory)
            self.run(windows[-1], directory)
        return directory

    @invariant()
    def has_what_the_journal_lists(self):
        account = self.account
        scored = scores_in(self.out)[["host", "time"]].itertuples(index=False, name=None)
        assert set(scored) == account.scored()
        listed = [(window["number"], window["end"]) for window in journal_of(self.out)]
        batches = enumerate(account.batches, len(self.windows) - len(account.batches))
        assert listed == [(number, str(time_of(last_step(cells)))) for number, cells in batches]
        watching.assert_same_directory(self.out, self.clean_run(self.windows))


@pytest.mark.usefixtures("plain_report")
@pytest.mark.parametrize("histories", [3, pytest.param(25, marks=pytest.mark.system)])
def test_any_history_leaves_the_scores_of_a_clean_run(tmp_path, monkeypatch, histories):
    monkeypatch.setattr(Directory, "clean_runs", tmp_path, raising=False)
    options = settings(max_examples=histories, stateful_step_count=15, phases=[Phase.generate])
    run_state_machine_as_test(Directory, settings=options)
