"""Keep some hosts or series from paging."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

from mach_spark import words
from mach_spark.api.detect import redraw
from mach_spark.errors import InputError
from mach_spark.monitor.mutes import Mute as Mute
from mach_spark.monitor.mutes import read_mutes, write_mutes
from mach_spark.monitor.muting import Moment, Patterns, new_mute
from mach_spark.monitor.places import Places
from mach_spark.monitor.process import show_state
from mach_spark.monitor.state import find_places, open_state
from mach_spark.options.checks import from_keywords, parse_switch
from mach_spark.options.keywords import RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import exclusive, is_published


@overload
def mute(
    directory: PathLike, *, list: Literal[True], **options: Unpack[RunKeywords]
) -> Sequence[Mute]: ...


@overload
def mute(
    directory: PathLike,
    match: Patterns | None = None,
    *,
    from_: Moment | None = None,
    until: Moment | None = None,
    note: str | None = None,
    remove: str | None = None,
    **options: Unpack[RunKeywords],
) -> Mute: ...


@documented
def mute(
    directory: PathLike,
    match: Patterns | None = None,
    *,
    from_: Moment | None = None,
    until: Moment | None = None,
    note: str | None = None,
    list: bool | None = False,
    remove: str | None = None,
    **options: Unpack[RunKeywords],
) -> Any:
    """Add a mute or remove one, and return it; or return the list of them.

    An incident is muted if mutes cover all its hosts and culprits, from its start to its end. It is
    still recorded, and marked. The next run of `detect` resolves its alert.

    Parameters
    ----------
    directory
        The output of `detect`, or the checkpoint of a stream.
    match
        Shell-style patterns by mode, as {"host": "web-*"} or as "host=web-*", or lists of those.
        "host" also stands for the mode of the hosts, whatever its name.
    from_
        Incidents that begin earlier are not muted. A time or a step of the data, or a duration from
        now such as "2h". Default: no limit.
    until
        Likewise, for incidents that end later.
    note
        Why it is there.
    list
        Return all mutes, oldest first.
    remove
        The id of the mute to remove.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> _ = mach_spark.detect("fleet", "watch")
    >>> added = mach_spark.mute("watch", {"host": "*"}, until="2h", note="power work")
    >>> mach_spark.mute("watch", list=True) == [added]
    True
    >>> mach_spark.mute("watch", remove=added.id).note
    'power work'
    """
    listing = parse_switch(list, "`--list`")
    if [match is not None, listing, remove is not None].count(True) != 1:
        raise InputError("give one of `--match`, `--list` and `--remove`")
    if match is None and (from_, until, note) != (None, None, None):
        raise InputError("`--from`, `--until` and `--note` describe a new mute; give `--match` too")
    with start_runtime(from_keywords(RunOptions, options), directory) as runtime:
        places = find_places(runtime, runtime.locate(directory))
        if not any(map(is_published, (places.head, places.model, places.mutes))):
            raise InputError(
                f"{places.root} has no window yet; name the output of detect, or the checkpoint of "
                "a stream that has had a batch"
            )
        if listing:
            return read_mutes(places)
        with exclusive(places.model):
            if match is None:
                changed = _remove(places, str(remove))
            else:
                changed = _add(places, match, from_, until, str(note or ""))
            notes = show_state(open_state(places, overwrite=False, stream_batch=None), redraw)
    return replace(changed, notes=changed.notes + notes)


def _add(
    places: Places, match: Patterns, start: Moment | None, until: Moment | None, note: str
) -> Mute:
    state = open_state(places, overwrite=False, stream_batch=None)
    if state.model is None:
        raise InputError(f"{places.root} has no model to check the modes by; run detect first")
    added = new_mute(state.model, state.journal.settings.per, match, start, until, note)
    write_mutes(places, [*read_mutes(places), added])
    return added


def _remove(places: Places, name: str) -> Mute:
    mutes = {stored.id: stored for stored in read_mutes(places)}
    if name not in mutes:
        known = f"it has {words.some([*mutes])}" if mutes else "it has none"
        raise InputError(f"{places.root} has no mute {name!r}; {known}")
    removed = mutes.pop(name)
    write_mutes(places, [*mutes.values()])
    return removed
