"""Turn the labels of a series into a host and one name, such as `node_cpu{cpu="0",mode="idle"}`.

Labels that only describe the host, such as its job or its rack, are no part of the name. So the
same series has the same name on every host, and hosts can be compared. A host is described when it
is first seen, and a model remembers that, so that names stay as other series come and go.
"""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain, pairwise

from mach_spark.options.table import RESERVED_LABELS
from mach_spark.readers.prometheus.samples import NAME, Labels

HOST_LABEL = "instance"
_OTHER_HOST_LABELS = ("host", "hostname", "node", "server", "pod", "service")
NO_HOST = "(none)"
UNNAMED = "value"
FILE_NAMINGS: dict[str, Callable[[str], str]] = {
    "alike": lambda file: UNNAMED,
    "by words": lambda file: re.sub(r"[\W_]*\d+", "", file) or UNNAMED,
    "by file": lambda file: file,
}


def find_host_label(series: Sequence[Labels]) -> str:
    """Return `instance` if any series has it, or else a label of all that may name a host."""
    if any(HOST_LABEL in labels for labels in series):
        return HOST_LABEL
    common = set(series[0]).intersection(*series) - set(RESERVED_LABELS)
    usual = [name for name in _OTHER_HOST_LABELS if name in common]
    by_count = sorted(common, key=lambda name: (-len({labels[name] for labels in series}), name))
    return [*usual, *by_count, HOST_LABEL][0]


def find_labels_of_hosts(series: Sequence[Labels], host_label: str) -> list[str]:
    """Return `job`, and the labels that differ between hosts and never within one."""
    by_host: dict[str, list[Labels]] = defaultdict(list)
    for labels in series:
        by_host[labels.get(host_label, "")].append(labels)
    found = {"job"}
    for name in set(chain.from_iterable(series)) - {NAME}:
        values = [{labels.get(name) for labels in of_host} for of_host in by_host.values()]
        if all(len(of_host) == 1 for of_host in values) and len(set().union(*values)) > 1:
            found.add(name)
    return sorted(found - {host_label})


def describe_host(series: Sequence[Labels], ends: Sequence[int], names: Collection[str]) -> Labels:
    """Return a host's values of some labels: the latest, and of those the most common.

    `ends` are the times of the series' last samples.
    """
    votes: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for labels, end in zip(series, ends, strict=True):
        votes[tuple(labels.get(name, "") for name in names)].append(end)
    values = max(sorted(votes), key=lambda choice: (max(votes[choice]), len(votes[choice])))
    return {name: value for name, value in zip(names, values, strict=True) if value}


def series_names(series: Sequence[Labels], host_label: str, of_host: Labels) -> list[str]:
    """Name one host's series, by the labels in which they differ from the host's description.

    That a series lacks one of those labels is spelled out only where another has it.
    """
    names = [_name(labels, host_label, of_host) for labels in series]
    counts = Counter(names)
    return [
        name
        if counts[name] == 1
        else _name(dict.fromkeys(of_host, "") | labels, host_label, of_host)
        for name, labels in zip(names, series, strict=True)
    ]


def _name(labels: Labels, host_label: str, of_host: Labels) -> str:
    pairs = [
        f"{name if name.isidentifier() else _quoted(name)}={_quoted(value)}"
        for name, value in sorted(labels.items())
        if name not in (NAME, host_label) and of_host.get(name) != value
    ]
    return f"{labels[NAME]}{{{','.join(pairs)}}}" if pairs else labels[NAME]


def metric_of_series(name: str) -> str:
    """Return the metric in a series' name. One that is named after a query has only its name."""
    metric = name.partition("{")[0]
    return name if "(" in metric else metric


def metric_of_query(query: str) -> str:
    """Name the series that a query leaves without a name, so that it can't pass for a metric."""
    text = " ".join(query.split())
    is_call = re.fullmatch(r"[\w ]*\(.*\)", text)
    return text if is_call else f"({text})"


def metrics_of_files(
    spans: Mapping[str, Sequence[int]], earlier: str
) -> tuple[dict[str, str], str]:
    """Name the series that a function has left without a name, in files with these times.

    Files that follow each other answer one query, and files of the same times answer several. Those
    are told apart by their names, if possible without the numbers in them, which are often dates.
    Also return the key of `FILE_NAMINGS` that was taken, which is the `earlier` one or a later.
    """
    namings = list(FILE_NAMINGS)
    for naming in namings[namings.index(earlier) :]:
        metrics = {file: FILE_NAMINGS[naming](file) for file in spans}
        by_metric = defaultdict(list)
        for file, metric in metrics.items():
            by_metric[metric].append(spans[file])
        if not any(map(_overlap, by_metric.values())):
            break
    return metrics, naming


def _overlap(spans: Sequence[Sequence[int]]) -> bool:
    """Return whether any spans share more than the time at which one ends and the next begins."""
    pairs = pairwise(sorted(spans, key=tuple))
    return any(later[0] < earlier[1] or later[0] == earlier[0] for earlier, later in pairs)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
