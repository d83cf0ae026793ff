"""The conformance tests of maps and statistics, ours and yours. They need no test framework."""

from homoclinic.testing.conformance import check_map
from homoclinic.testing.statistics import check_statistic

__all__ = ["check_map", "check_statistic"]
