"""Reduces a map to a chain in one number, L, which is large near the singular point.

With the phase taken as uniform, or with the map's own noise, the next L and the next w must depend
on the state only through L and the sign of its variable. The other variables are held at the values
that they have while bursts are small.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from homoclinic.core import Batch, Distribution, OneStep, Wide, declaration_of, noise_of
from homoclinic.errors import NoLawError
from homoclinic.limits import require_memory

_DEEP = 300.0  # an L at which bursts are negligible beside any other variable
_SETTLING = 200  # the most steps in which the other variables must come to rest
_NEGLIGIBLE = 1e-3  # a change of L in one step, at that depth
_GOLDEN = np.sqrt([5.0, 2, 3, 7, 11, 13, 17, 19]) / 2
_STEEPEST = 3.0  # slope of the next L in the present one, at a fixed phase
_MOST_VARIABLES = 8
_NUMBERS_AT_A_POINT = 4000
TRIALS = 16
#: Values of L among which the usual one is sought.
_SEARCHED = np.r_[-np.geomspace(300, 0.5, 24), 0, np.geomspace(0.5, 1e6, 96)]


def scattered(inputs: int, count: int = TRIALS, first: int = 1) -> np.ndarray:
    """Return well spread uniform values without a pattern, as [input, trial]."""
    return np.outer(np.resize(_GOLDEN, inputs), np.arange(first, first + count)) % 1 * 0.98 + 0.01


@dataclass(frozen=True)
class Reduced:
    """A map in terms of L. Arguments broadcast to one shape, and ``u`` has the inputs first.

    Attributes
    ----------
    variable, slope
        L is -log|variable| or, if ``slope`` is not 0, the variable times that.
    reading
        Where several variables shrink together: the row of what `OneStep` sees from which the L of
        an image is read, and for each point its value at L = 0 and its slope.
    held
        The other variables, as [variable, point].
    """

    batch: Batch
    steps: OneStep
    variable: int
    slope: float
    held: np.ndarray
    reading: tuple[int, np.ndarray, np.ndarray] | None = None
    _noise: dict[int, list[Distribution]] = field(default_factory=dict)

    @property
    def inputs(self) -> int:
        """The number of uniform values that a step takes."""
        return len(self.steps.inputs)

    def state(self, points: np.ndarray, level: np.ndarray, sign: np.ndarray) -> Wide:
        """Return the states that stand for these L, as [variable, lane]."""
        own = Wide(level * self.slope) if self.slope else Wide.from_log(-level, sign)
        mantissa, exponent = self.held[:, points], np.zeros((len(self.held), len(points)))
        mantissa[self.variable], exponent[self.variable] = own.mantissa, own.exponent
        return Wide(mantissa, exponent)

    def values(self, points: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Turn uniform values into the phase or the noise."""
        if declaration_of(self.batch.map).has_phase:
            return np.asarray(2 * np.pi * u)
        if isinstance(self.batch.map.noise, Mapping):
            return self._quantiles(0, u)
        values = np.empty_like(u)
        for point in np.unique(points).tolist():
            values[:, points == point] = self._quantiles(point, u[:, points == point])
        return values

    def _quantiles(self, point: int, u: np.ndarray) -> np.ndarray:
        if point not in self._noise:
            self._noise[point] = list(noise_of(self.batch.at(point)).values())
        return np.array([law._quantile(x) for law, x in zip(self._noise[point], u, strict=True)])

    def level_of(self, state: Wide) -> tuple[np.ndarray, np.ndarray]:
        """Return L as the variable gives it, and the sign."""
        own = Wide(state.mantissa[self.variable], state.exponent[self.variable])
        if self.slope:
            return np.asarray(own) / self.slope, np.ones(own.mantissa.shape)
        return -own.log_abs, np.where(own.mantissa < 0, -1.0, 1.0)

    def _advance(self, points: np.ndarray, state: Wide, u: np.ndarray) -> tuple[Wide, np.ndarray]:
        image, seen = self.steps.step(points, state, self.values(points, u))
        level, sign = self.level_of(image)
        if self.reading:
            row, origin, slope = self.reading
            level = (seen[row] - origin[points]) / slope[points]
        return image, np.array([level, seen[0], sign])

    def step(
        self, points: np.ndarray, level: np.ndarray, sign: np.ndarray | float, u: np.ndarray
    ) -> np.ndarray:
        """Return the next L, the next w and the next sign, along a first axis."""
        arrays = np.broadcast_arrays(points, level, sign, *u)
        points, level, signs, *flat = (array.ravel() for array in arrays)
        found = self._advance(points, self.state(points, level, signs), np.array(flat))[1]
        return found.reshape(3, *arrays[0].shape)

    def slope_of_step(
        self, points: np.ndarray, level: np.ndarray, sign: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of the next L in the present one, with a phase turning along."""
        shift, turns = 1e-7, 0.0
        if declaration_of(self.batch.map).has_phase:
            ends = (self.state(points, level + x, sign) for x in (0.01, 0))
            turns = np.subtract(*(self.steps.look(points, x)[1] for x in ends)) / (0.02 * np.pi)
        here = self.step(points, level, sign, u)[0]
        along, around = (
            self.step(points, level + shift, sign, u),
            self.step(points, level, sign, u + shift),
        )
        return np.asarray((along[0] - here + turns * (around[0] - here)) / shift)

    def _trials(self, level: np.ndarray) -> tuple[np.ndarray, Wide]:
        points = np.arange(self.batch.size).repeat(TRIALS)
        return points, self.state(points, level[points], np.ones(len(points)))

    def neglect(self, level: np.ndarray) -> np.ndarray:
        """Return by how much holding the other variables changes a step, as [point, trial]."""
        if len(self.held) == 1:
            return np.zeros((self.batch.size, TRIALS))
        points, state = self._trials(level)
        first, second = (np.tile(scattered(self.inputs, first=k), len(level)) for k in (1, 40))
        image, (reached, _, sign) = self._advance(points, state, first)
        true = self._advance(points, image, second)[1]
        return np.reshape(
            abs(true - self.step(points, reached, sign, second))[:2].max(0), (-1, TRIALS)
        )

    def winding(self, level: np.ndarray) -> np.ndarray:
        """Return how fast the phase turns with L at each point: b, or NaN where it is noise."""
        if not declaration_of(self.batch.map).has_phase:
            return np.full(len(level), np.nan)
        near, far = (self._look(level + shift)[1] for shift in (-0.01, 0.01))
        return np.asarray(np.minimum(abs(far - near) / 0.02, 1e300))

    def _look(self, level: np.ndarray) -> np.ndarray:
        points = np.arange(self.batch.size)
        return self.steps.look(points, self.state(points, level, np.ones(len(points))))

    def require_one_phase(self, points: np.ndarray, level: np.ndarray) -> None:
        """Raise an error unless the rule turns only with its inputs, at these points and L."""
        if not len(points):
            return
        points, u = points[:, None], scattered(self.inputs)[:, None]
        here, beside = (self.step(points, level[:, None] + x, 1, u)[:2] for x in (0, 1e-7))
        if (np.nanmedian(abs(beside - here)[0], axis=-1) > 1e-7 * _STEEPEST).any():
            raise NoLawError(
                "at a fixed phase or noise its rule still changes fast with the state, as with a "
                "second phase. The theory takes one phase, as the argument of an InfiniteModalMap"
            )
        if declaration_of(self.batch.map).has_phase:
            turned = self.step(points, level[:, None], 1, u + 1)[:2]
            if not np.allclose(turned, here, 0, 1e-6, equal_nan=True):
                raise NoLawError(
                    "its rule lacks the period 2π in the phase, as with a second phase"
                )


def reduce(batch: Batch) -> Reduced:
    """Find the L of a map, at all points of its sweep."""
    system = batch.map
    require_memory(_NUMBERS_AT_A_POINT * batch.size, "Sweep fewer values.")
    if "w" not in batch.observers:
        raise NoLawError("it has no observable r or w that says how high a burst is")
    if system.is_deterministic and not declaration_of(system).has_phase:
        raise NoLawError("it has neither noise nor a phase, as an InfiniteModalMap has")
    if declaration_of(system).takes_time:
        raise NoLawError("its rule changes in time")
    if system.dimension > _MOST_VARIABLES or any(x._shape for x in noise_of(batch.at(0)).values()):
        raise NoLawError(f"it has more than {_MOST_VARIABLES} variables, or an array of noise")
    escapes = False
    fitting: list[Reduced] = []
    for candidate in _candidates(batch):
        if fitting and candidate.reading:
            break
        deep = np.full(batch.size, _DEEP)
        points, u = np.arange(batch.size)[:, None], scattered(candidate.inputs)[:, None]
        if not np.isfinite(candidate.step(points, deep[:, None], 1, u)).all():
            escapes = escapes or system.dimension == 1
        elif not (np.nan_to_num(candidate.neglect(deep), nan=0) > _NEGLIGIBLE).any():
            fitting.append(candidate)
    if fitting:  # with an offset, any variable may seem to serve at that depth
        return min(fitting, key=_usual_neglect) if len(fitting) > 1 else fitting[0]
    if escapes:
        raise NoLawError("from near 0, its orbits escape, or land on the singular point")
    raise NoLawError(
        f"no one of {', '.join(system.state)} decides the next height near 0: a second variable is "
        "slow, or changes as much as the first"
    )


def _usual_neglect(reduced: Reduced) -> float:
    try:
        center = usual_range(reduced, 0)[0]
    except NoLawError:
        return np.inf
    neglected = reduced.neglect(np.full(reduced.batch.size, center))[0]
    return float(np.nan_to_num(neglected, nan=1e3).mean())


def usual_range(reduced: Reduced, point: int) -> tuple[float, float, float, tuple[float, float]]:
    """Find the L to which steps lead back, the spread about it, that of a step, and the range."""
    u = scattered(reduced.inputs, 256)[:, None]

    def steps(levels: np.ndarray) -> np.ndarray:
        found = reduced.step(np.array(point), levels[:, None], 1, u)[0]
        return np.asarray(np.where(np.isfinite(found), found, np.nan))

    levels = _SEARCHED
    for _ in range(3):
        drift = np.ma.masked_invalid(steps(levels)).mean(axis=1).filled(np.nan) - levels
        if not (turns := np.flatnonzero((drift[:-1] > 0) & (drift[1:] <= 0))).size:
            raise NoLawError(
                "its heights have no stationary law, which takes 0 < a < 1 for a rule like |x|^a"
            )
        levels = np.linspace(levels[turns[-1]], levels[turns[-1] + 1], 9)
    center = float(levels[4])
    jump = max(float(np.nanstd(steps(levels[4:5]))), 1e-6)
    below, above = np.nanmean(steps(center + jump * np.array([-2, 0])), axis=1)
    spread = jump / np.sqrt(1 - np.clip((above - below) / (2 * jump), 0, 1 - 1e-6) ** 2)
    return center, spread, jump, (center - 9 * spread, center + 9 * spread + 35 * jump)


def _candidates(batch: Batch) -> Iterator[Reduced]:
    steps, size = OneStep(batch), batch.size
    start = np.array([[float(x)] * size for x in batch.variables.usual.values()])
    plain = []
    for variable in range(len(start)):
        linear = Reduced(batch, steps, variable, 1.0, start)
        near, middle, far = (linear._look(np.full(size, x))[0] for x in (100.0, 200.0, 300.0))
        is_linear = np.allclose(far - middle, middle - near) and (abs(far - middle) > 1).all()
        slope = float(np.sign(far - middle)[0]) if is_linear else 0.0
        plain.append(_settled(replace(linear, slope=slope)))
        yield plain[-1]
    for one in plain if len(start) > 1 else ():
        near, far = (one._look(np.full(size, x)) for x in (20.0, 40.0))
        for row in np.flatnonzero((np.isfinite(near) & (abs(far - near) > 1e-3)).all(axis=1))[::-1]:
            slope = (far - near)[row] / 20
            yield replace(one, reading=(row, near[row] - 20 * slope, slope))


def _settled(reduced: Reduced) -> Reduced:
    """Hold the other variables where they come to rest while bursts stay negligible."""
    deep = np.full(reduced.batch.size, _DEEP)
    u = np.tile(scattered(reduced.inputs), len(deep))
    for _ in range(_SETTLING if len(reduced.held) > 1 else 0):
        images = np.asarray(reduced._advance(*reduced._trials(deep), u)[0])
        images = np.sort(images.reshape(len(images), -1, TRIALS))[..., TRIALS // 4]
        held = np.where(abs(images) < 1e-30, 0, images)
        held[reduced.variable] = reduced.held[reduced.variable]
        if not np.isfinite(held).all() or np.allclose(held, reduced.held, 1e-14, 0):
            break
        reduced = replace(reduced, held=held)
    return reduced
