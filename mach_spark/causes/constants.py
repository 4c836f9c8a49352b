"""The constants of the ranking. `python -m benchmarks cause_constants` varies each of them."""

# The range is compared with as many steps just before it as it has itself, and at least these.
LEAD_IN = 15
# The steps on either side of the range that show what is usual.
REACH = 2000
# A change is measured against at least this share of the series' level, so a constant has a scale.
FLOOR = 0.001
# It is also measured against this share of its standard error, so a lone blip scores at most 10.
UNSTEADINESS = 0.1
# What a departure from the usual value counts, against one from just before the range.
OLD_NEWS = 0.25
# The power of a series' share in all hosts' change of its metric.
SHARE_POWER = 0.5
# A host's score is the sum of so many series' scores, however many series it has.
LEADING_SERIES = 10
