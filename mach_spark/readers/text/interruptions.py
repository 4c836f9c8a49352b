"""Lines among a table's rows that are no rows: comments, markers and the next table's header."""

import re

from mach_spark.readers.text.layout import ANNOTATION, TextLayout, header_names, shared_names

# Rules, syslog's -- MARK --, the names that head and tail print, SQL's count of rows, and what
# sysstat writes for a restart and a comment.
MARKER = (
    r"^[-=+_*|:\s]*[-=_*]{3}[-=+_*|:\s]*$|^\s*(--|==|\*\*\*)[^,;|\t]*(--|==|\*\*\*)\s*$"
    r"|^\(\d+ rows?( affected)?\)\s*$|[,;\s]LINUX[- ]RESTART|;-1;[^;]*;COM\b"
)
COMMENTED = r'^\s*"?(#|//)'
# Some field is a number or a time.
HAS_NUMBER = r"""(^|[,;|\s"])[-+.]?\d"""


def is_remark(line: str, layout: TextLayout) -> bool:
    """Whether a line that is no good row is a comment or a marker. #general may be a label."""
    if re.search(MARKER, line) or re.match(ANNOTATION, line):
        return True
    if len(layout.dialect.split(line)) == len(layout.header) and re.search(HAS_NUMBER, line):
        return False
    return bool(re.match(r"\s*(#(\s|#|[^,;|\t]*$)|//\s)", line))


def starts_table(before: str | None, line: str, after: str | None, layout: TextLayout) -> bool:
    """Whether a line is a header. The lines around it are None where they are not at hand."""
    fields = header_names(layout.dialect, line)
    names = list(filter(None, fields))
    if len(names) < 2 or re.match(ANNOTATION, line) or re.search(MARKER, line):
        return False
    if after is not None and len(layout.dialect.split(after)) not in (len(fields), len(names)):
        return False
    if shared_names(names, layout.header) > 1:
        return True
    if before is None or re.search(HAS_NUMBER, line) or any(name[0] in "#-+" for name in names):
        return False
    if re.match(COMMENTED, line):
        return False
    # A row of units follows its header. In a table without times, words may be one bad row.
    follows_header = shared_names(header_names(layout.dialect, before), layout.header) > 1
    set_apart = not before.strip() and after is not None
    return bool(layout.numbers) and not follows_header and (layout.timed or set_apart)
