"""Windows of the synthetic fleet that follow its first three days, with faults."""

from tests.monitor.watching import DAY, HOSTS, raised, steps

NOW = 3 * DAY  # the first step after the history
HOSTILE = 'a"b\\c\nd{e="f"} <script>$(x) é'


def window(start, stop, hosts=HOSTS, **faults):
    """Steps counted from NOW, in which each named host's CPU is critical in a range of them."""
    table = steps(NOW + start, NOW + stop, hosts)
    for host, (first, last) in faults.items():
        table = raised(table, host, NOW + first, NOW + last)
    return table


def opening(**options):
    """A day at whose end h1 is at fault."""
    return window(0, DAY, h1=(DAY - 10, DAY), **options)


def closing():
    """The day after, in which it recovers."""
    return window(DAY, 2 * DAY, h1=(DAY, DAY + 4))


def passing():
    """A day in which a fault of h2 begins and ends."""
    return window(0, DAY, h2=(4, 14))
