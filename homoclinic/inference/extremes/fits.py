"""What the fits of both laws share: their variables, their warnings and the length of a year."""

from collections.abc import Sequence

import numpy as np

from homoclinic.errors import StatisticsWarning, warn
from homoclinic.inference.extremes.likelihood import IRREGULAR, Law, stretch, unstretch
from homoclinic.labels import Field
from homoclinic.stream.recording import Recording, padded

_YEAR = 365.25 * 86400


def require_a_fit(recording: Recording, laws: Sequence[Law]) -> None:
    """Raise an error if nothing could be fitted."""
    if all(law.trouble for law in laws):
        raise ValueError(f"{laws[0].trouble}{recording.source.grid.describe(0)}.")


def parameter_fields(
    recording: Recording, family: str, laws: Sequence[Law], names: Sequence[str]
) -> dict[str, Field]:
    """Return the named parameters with their errors, and warn where either is missing."""
    failed = np.array([bool(law.trouble) for law in laws])
    shapes = np.array([law.shape for law in laws])
    errors = np.array(
        [np.sqrt(np.diag(law.covariance)) * [1, law.scale, law.scale] for law in laws]
    )
    caution = recording.source.caution
    caution(failed, laws[int(failed.argmax())].trouble, ". The fit is NaN there.")
    caution(
        shapes == -1,
        "The shape is at its limit of -1",
        ": the values end abruptly, or are too few. The likelihood has no peak above that limit, "
        "so the law ends at the largest value, and errors and bounds are NaN.",
    )
    caution(
        (shapes > -1) & (shapes <= IRREGULAR),
        f"The shape is below {IRREGULAR}",
        ", where the theory of errors and bounds does not hold. They are NaN.",
    )
    fields = {}
    for k, name in enumerate(names):
        title = f"{name} of the {family.upper()}"
        fields[f"{family}_{name}"] = Field(np.array([getattr(law, name) for law in laws]), title)
        fields[f"{family}_{name}_stderr"] = Field(errors[:, k], f"standard error of the {title}")
    return fields


def sample_fields(
    recording: Recording, family: str, laws: Sequence[Law], samples: Sequence[np.ndarray]
) -> dict[str, Field]:
    """Return the log-likelihood, and the sorted values beside what the law expects of them."""
    titles = {
        "sample": recording.title,
        "empirical_cdf": "empirical probability",
        "cdf": "fitted probability",
        "pdf": "fitted density",
        "quantile": "fitted quantile",
    }
    rows = [_compare(law, x, family == "gev") for law, x in zip(laws, samples, strict=True)]
    likelihoods = np.array([law.log_likelihood for law in laws])
    return {
        f"{family}_log_likelihood": Field(likelihoods, f"log-likelihood of the {family.upper()}")
    } | {
        f"{family}_{name}": Field(padded(column), title, (f"{family}_rank",))
        for (name, title), column in zip(titles.items(), zip(*rows, strict=True), strict=True)
    }


def _compare(law: Law, sample: np.ndarray, is_maxima: bool) -> tuple[np.ndarray, ...]:
    from scipy.special import xlogy

    x, p = np.sort(sample), np.arange(1, len(sample) + 1) / (len(sample) + 1)
    tail = np.exp(-unstretch((x - law.location) / law.scale, law.shape))
    density = np.exp(xlogy(1 + law.shape, tail) - is_maxima * tail) / law.scale
    cdf, expected = (np.exp(-tail), -np.log(p)) if is_maxima else (1 - tail, 1 - p)
    return x, p, cdf, density, law.location + law.scale * stretch(-np.log(expected), law.shape)


def years_per_sample(recording: Recording) -> float:
    """Return the mean time for which a dated sample stands."""
    clock = recording.clock
    if (absent := 1 - clock.durations.sum() / (clock.elapsed(-1) + clock.durations[-1])) > 0.1:
        warn(
            f"The dates skip {absent:.0%} of the time that they span, which counts as a gap: a "
            "year is a year of recorded time. If nothing happened then, fill in those samples.",
            StatisticsWarning,
        )
    years = float(clock.durations.mean() / _YEAR)
    months = round(12 * years)
    # Calendar months and years are whole, whichever leap days the record happens to hold.
    return months / 12 if abs(12 * years - months) < 0.02 * months else years
