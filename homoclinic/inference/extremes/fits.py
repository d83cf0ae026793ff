"""What the fits of both laws share: their variables, their warnings and the length of a year."""

from collections.abc import Sequence

import numpy as np

from homoclinic.errors import StatisticsWarning, warn
from homoclinic.inference.extremes.likelihood import IRREGULAR, Law, stretch, unstretch
from homoclinic.labels import Coords, Field, Fields, numbered, padded, power_of, with_error
from homoclinic.stream import Clock, DataStream, Dates

_MOST_ABSENT = 0.1  # of a record, beyond which it matters what its gaps stand for


def require_a_fit(stream: DataStream, laws: Sequence[Law]) -> None:
    """Raise an error if nothing could be fitted to a lone series."""
    if stream.is_lone and all(law.trouble for law in laws):
        raise ValueError(f"{laws[0].trouble}{stream.grid.describe(0)}.")


def parameter_fields(
    stream: DataStream, family: str, laws: Sequence[Law], names: Sequence[str], units: str
) -> Fields:
    """Return the named parameters with their errors, and warn where either is missing."""
    # A cell for which no threshold was given needs no warning.
    failed = np.array([bool(law.trouble) for law in laws]) & ~stream.lacks_level
    shapes = np.array([law.shape for law in laws])
    errors = np.sqrt(np.diagonal(np.array([law.covariance for law in laws]), 0, 1, 2))
    errors[:, 1:] *= np.array([[law.scale] for law in laws])
    stream.warn_where(failed, laws[int(failed.argmax())].trouble, ". The fit is NaN there.")
    stream.warn_where(
        shapes == -1,
        "The shape is at its limit of -1",
        ": the values end abruptly, or are too few. The likelihood has no peak above that limit, "
        "so the law ends at the largest value, and errors and bounds are NaN.",
    )
    stream.warn_where(
        (shapes > -1) & (shapes <= IRREGULAR),
        f"The shape is below {IRREGULAR}",
        ", where the theory of errors and bounds does not hold. They are NaN.",
    )
    fields: Fields = {}
    for k, name in enumerate(names):
        values, title = (
            np.array([getattr(x, name) for x in laws]),
            f"{name} of the {family.upper()}",
        )
        field = Field(values, title, units=units * (name != "shape"))
        fields |= with_error(f"{family}_{name}", field, errors[:, k])
    return fields


def sample_fields(
    stream: DataStream, name: str, family: str, laws: Sequence[Law], samples: Sequence[np.ndarray]
) -> tuple[Fields, Coords]:
    """Return the log-likelihood, and the sorted values beside what the law expects of them."""
    units, rank = stream.units(name), f"{family}_rank"
    titles = {
        "sample": (stream.title(name), units),
        "empirical_cdf": ("empirical probability", ""),
        "cdf": ("fitted probability", ""),
        "pdf": ("fitted density", power_of(units, -1)),
        "quantile": ("fitted quantile", units),
    }
    columns = _compare(laws, np.sort(padded(samples)), family == "gev")
    likelihoods = np.array([law.log_likelihood for law in laws])
    fields = {
        f"{family}_log_likelihood": Field(likelihoods, f"log-likelihood of the {family.upper()}")
    }
    for (key, (title, own)), column in zip(titles.items(), columns, strict=True):
        fields[f"{family}_{key}"] = Field(column, title, (rank,), own)
    return fields, numbered(rank, max(map(len, samples)), "rank from the smallest")


def _compare(laws: Sequence[Law], x: np.ndarray, is_maxima: bool) -> tuple[np.ndarray, ...]:
    from scipy.special import xlogy

    shape, scale, location = np.array([law[:3] for law in laws]).T[..., None]
    counts = np.count_nonzero(x == x, axis=1)[:, None]
    p = np.where(x == x, np.arange(1, x.shape[1] + 1) / (counts + 1), np.nan)
    tail = np.exp(-unstretch((x - location) / scale, shape))
    density = np.exp(xlogy(1 + shape, tail) - is_maxima * tail) / scale
    cdf, expected = (np.exp(-tail), -np.log(p)) if is_maxima else (1 - tail, 1 - p)
    return x, p, cdf, density, location + scale * stretch(-np.log(expected), shape)


def years_per_sample(clock: Clock, dates: Dates) -> float:
    """Return the mean time for which a dated sample stands."""
    span = dates.seconds[-1] - dates.seconds[0] + clock.durations[-1]
    if (absent := 1 - clock.durations.sum() / span) > _MOST_ABSENT:
        warn(
            f"The dates skip {absent:.0%} of the time that they span, which counts as a gap: a "
            "year is a year of recorded time. If nothing happened then, fill in those samples.",
            StatisticsWarning,
        )
    years = float(clock.durations.mean() / dates.year_length)
    months = round(12 * years)
    # Calendar months and years are whole, whichever leap days the record happens to hold.
    is_calendar = abs(12 * years - months) < 0.02 * months
    return months / 12 if is_calendar else years
