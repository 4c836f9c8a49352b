"""Every tuned constant of the detector, of severity and of incidents.

docs/scoring.md has the formulas that use them, and `python -m benchmarks tuning` measures them.
Read them as `constants.NAME` at the time of use, so that the benchmarks can vary them.
"""

# Time, in steps.

BLOCK = 32  # are judged by one state and then learnt from; a series needs as many values
HORIZON = 12_000  # the most weight that the past keeps against new steps
BRIEF = 6  # A level that is kept for less is a burst, and a pause of up to this ends no incident.
FORMER_STEPS = 1000  # for which the normal from before a lasting change is remembered
PRECEDENT_DAYS = 21  # for which a level that a series has kept up remains a precedent
ROUTINE = 5  # times, or days: what has happened this often is ordinary

# What is expected of a series.

DRIFT = 0.004  # the least share of each error by which its level follows the data
HARMONICS = 2  # sine waves in its daily profile
PATTERNS = 3  # that it may share with the rest of the fleet
OUTLIER = 4.0  # deviations, from which a value is a burst and moves no estimate further
KNEE = 50.0  # deviations, beyond which distances count by their logarithm
CAUTION = 90.0  # independent values, at which the doubt about a baseline doubles the variance
WANDERING = 300  # steps, which count as one independent value however smooth a series is
LEAST_NOISE = 1e-4  # of its range, or of its level if it is constant

# From deviations to a score.

INNOVATION_WEIGHT = 1.1  # in the evidence, where the residual has 1
LEVEL_WEIGHT = 0.2  # likewise
SHRINKAGE = 0.75  # of the correlations between a host's series, towards none
DEGREES = 15.0  # of freedom of the Student's t whose log-likelihood is the evidence
QUICK_RATE = 0.3  # of the moving average that smooths the evidence
SLOW_RATE = 0.05  # of the moving averages that stand for the last twenty steps or so
MEMORY_WEIGHT = 0.45  # of the slow average's rise, beside the quick average
ALERT = 10.5  # deviations of a host's evidence that make an alert
HOST_MARGIN = 1.15  # times the evidence that a host routinely reaches, if that is more
SERIES_ALERT = 6.0  # deviations of one series, or of a sparse count, that do so
BURST_MARGIN = 8.0  # deviations more, for each by which a series' routine bursts pass an outlier
CULPRIT_SHARE = 0.25  # of the worst series' blame, from which another one is named too

# Learning.

SUSPECT = 0.3  # of the way to an alert, from which a step weighs as if the past were full

# Severity.

RISE = 0.7  # of the range that a series has kept to: a level that far outside it is critical
DROP = 0.4  # of the lowest level that it has kept up: so is a level that far below
FLEET_SHARE = 0.1  # of the hosts are large, and a change under this share of their level is small
