import pytest

#: For tests of arithmetic and labels, whose runs need not be long enough for honest error bars.
SHORT_RUNS = pytest.mark.filterwarnings(
    "ignore:.*The series drifts",
    "ignore:The orbits had not settled",
    "ignore:.*The longer .* never seen whole",
)
