"""Allows for noise of measurement, which biases least squares (errors in variables).

Noise n on the state leaves the error e = kick + n' - J n, where J is the rule's Jacobian. So e is
correlated with the state that predicts it, and with the error before it, by -J var(n). That is the
test for such noise. It is not correlated with the state before, whose image is therefore the
instrument of a method of moments. The parameters, the variance of the noise on each variable and
the strength of the kicks are solved for together.

The rule's curvature is allowed for to the first order in that variance. Rounding counts as noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from homoclinic.estimation.fitting.family import MapFamily, Values
from homoclinic.estimation.fitting.pairs import Pairs
from homoclinic.estimation.fitting.regression import predicted_moments, with_signs_of
from homoclinic.estimation.fitting.solver import Fit, solve

_FEWEST_TRIPLES = 30
_LARGEST_JACOBIANS = 2**25  # entries over all steps


class Triples:
    """The steps that follow another, with the rule's derivatives at the least-squares fit.

    Attributes
    ----------
    pairs, previous
        Those steps, and the ones before them.
    """

    def __init__(self, family: MapFamily, pairs: Pairs, fit: Fit) -> None:
        self._family, self._all, self._fit = family, pairs, fit
        self._later = 1 + np.flatnonzero(np.diff(pairs.place) == 1)
        self.pairs, self.previous = pairs.take(self._later), pairs.take(self._later - 1)
        mean, variance = predicted_moments(family, pairs, fit.values)
        self._errors = pairs.after - mean
        self._size = np.sqrt((self._errors**2).mean(axis=1, keepdims=True))
        self._size = np.maximum(self._size, pairs.resolution[:, None] / np.sqrt(12))
        self._size[self._size == 0] = 1
        self._kicks = (variance + 0 * mean)[:, self._later]
        self._expected = replace(self.pairs, before=mean[:, self._later - 1])
        self._jacobian, self._curvature = self._derivatives(pairs)
        self._expected_jacobian = self._derivatives(self._expected)[0]

    @staticmethod
    def suffice(pairs: Pairs) -> bool:
        """Tell whether there are enough of them, in plain floats, and not too many variables."""
        if not isinstance(pairs.before, np.ndarray):
            return False
        count = int(np.count_nonzero(np.diff(pairs.place) == 1))
        return _FEWEST_TRIPLES <= count <= _LARGEST_JACOBIANS / len(pairs.before) ** 2

    def _mean(self, pairs: Pairs, values: Values) -> np.ndarray:
        return np.asarray(predicted_moments(self._family, pairs, values)[0])

    def _derivatives(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the second, as [by variable, of variable, pair].

        The differences are as wide as the errors, over which the noise averages the rule too.
        """
        values, centre = self._fit.values, self._mean(pairs, self._fit.values)
        widths = np.maximum(self._size / 2, 1e-5 * pairs.before.std(axis=1, keepdims=True))
        up, down = (
            np.array(
                [
                    self._mean(replace(pairs, before=pairs.before + x[:, None]), values)
                    for x in shifts
                ]
            )
            for shifts in (np.diagflat(widths), -np.diagflat(widths))
        )
        first, second = (up - down) / 2, up + down - 2 * centre
        return np.nan_to_num(first / widths[:, None]), np.nan_to_num(second / widths[:, None] ** 2)

    def _echoes(self, errors: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return for each variable how far an error undoes the one before, beyond this noise."""
        weights = self._expected_jacobian / self._size**2
        undone = -(weights * errors[:, self._later]).sum(axis=1) * errors[:, self._later - 1]
        jacobian = self._jacobian[..., self._later]
        return np.asarray(undone - (weights * jacobian).sum(axis=1) * noise[:, None])

    def evidence(self) -> np.ndarray:
        """Return by how many standard errors each variable shows noise. A filter is negative."""
        terms = self._echoes(self._errors, np.zeros(len(self._errors)))
        return np.asarray(np.nan_to_num(terms.sum(axis=1) / np.linalg.norm(terms, axis=1)))

    def explained_share(self, noise: np.ndarray) -> float:
        """Return the share of the errors' variance that so much noise on each variable explains."""
        explained = noise + np.einsum("j,jik->i", noise, self._jacobian**2) / len(self._all)
        return float(np.mean(explained / self._size[:, 0] ** 2))

    def refit(self, free: Sequence[str]) -> Fit | None:
        """Solve the equations of moments by Newton's method, from least squares. It may fail."""
        fit, later, count = self._fit, self._later, len(self._errors)
        sensitivities = {x: self._sensitivity(x) for x in free if x in fit.influence}
        names = [x for x, row in sensitivities.items() if x not in fit.unknown and row.any()]
        instruments = np.array([sensitivities[x] for x in names]).reshape(-1, count, len(later))
        is_kicked = self._kicks.any(axis=1)
        # Unknown are the mean's parameters, the noise, and a factor on each kick's variance.
        units = np.r_[
            [self._step(x) for x in names], self._size[:, 0] ** 2, np.ones(is_kicked.sum())
        ]
        point = np.r_[[fit.values[x] for x in names], np.zeros(count), np.ones(is_kicked.sum())]
        parts = [len(names), len(names) + count]

        def errors_at(point: np.ndarray, bent: float = 1.0) -> np.ndarray:
            parameters, noise, _ = np.split(point, parts)
            mean = self._mean(self._all, fit.values | dict(zip(names, parameters, strict=True)))
            return np.asarray(
                self._all.after - mean + np.tensordot(bent * noise, self._curvature, 1) / 2
            )

        def terms_at(point: np.ndarray, bent: float = 1.0) -> np.ndarray:
            errors, (_, noise, factors) = errors_at(point, bent), np.split(point, parts)
            sensed = noise[:, None] + np.tensordot(noise, self._jacobian[..., later] ** 2, 1)
            kicks = (errors[:, later] ** 2 - sensed)[is_kicked]
            excess = kicks - factors[:, None] * self._kicks[is_kicked]
            orthogonal = (instruments * errors[:, later] / self._size**2).sum(axis=1)
            return np.concatenate([orthogonal, self._echoes(errors, noise), excess])

        if (solved := _newton(terms_at, point, units)) is None:
            return None
        point, response = solved
        # The next order of the curvature is unknown. Allow for a quarter of the first.
        straight = response @ terms_at(point, 0.0).sum(axis=1, keepdims=True)
        pulls = np.hstack([self._clustered(response @ terms_at(point)), straight / 4])
        influence = {
            name: self._at_least_rounding(name, row, sensitivities[name])
            for name, row in zip(names, pulls, strict=False)
        }
        corrected = replace(
            fit,
            values=fit.values | dict(zip(names, point, strict=False)),
            influence=fit.influence | influence,
            scores=(errors_at(point) / self._size)[:, later],
        )
        strengths = [x for x in sensitivities if x not in names and x not in fit.unknown]
        factors, errors = point[parts[1] :], np.linalg.norm(pulls[parts[1] :], axis=1)
        return self._with_strengths(corrected, strengths, is_kicked, factors, errors)

    def _clustered(self, pulls: np.ndarray) -> np.ndarray:
        """Sum each step's pull on the unknowns over groups of steps that are not independent.

        Neighbours in time share a noise. Steps from one cell of a lattice share the mean error of
        its rounding, which no length of the record averages out. The worst grouping counts.
        """
        count = pulls.shape[1]
        groupings = [np.arange(count) // min(16, count // _FEWEST_TRIPLES)]
        if (is_rounded := self.pairs.resolution > 0).any():
            states = (x.before[is_rounded] for x in (self.pairs, self.previous))
            keys = np.random.default_rng(0).normal(size=is_rounded.sum())  # to tell the cells apart
            keys = keys[:, None] / self.pairs.resolution[is_rounded, None]
            groupings += [np.unique((keys * x).sum(axis=0), return_inverse=True)[1] for x in states]
        centred = pulls - pulls.mean(axis=1, keepdims=True)
        sums = ([np.bincount(groups, row, count) for groups in groupings] for row in centred)
        return np.array([max(options, key=np.linalg.norm) for options in sums])

    def _at_least_rounding(self, name: str, pulls: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Variables that share a lattice can seem to have no error, so allow for their rounding."""
        if not self.pairs.resolution.all():
            return pulls
        rounding = self.pairs.resolution[:, None] / np.sqrt(12)
        least = 2 * self._step(name) / np.linalg.norm(change / rounding)
        return pulls if np.linalg.norm(pulls) > least else np.array([least])

    def _step(self, name: str) -> float:
        return max(self._fit.stderr(name), 1e-6 * float(abs(self._fit.values[name])))

    def _sensitivity(self, name: str) -> np.ndarray:
        """Return the change of the mean with a parameter, at the states that were expected."""
        values, step = self._fit.values, self._step(name)
        up, down = (
            self._mean(self._expected, values | {name: values[name] + x}) for x in (step, -step)
        )
        change = np.nan_to_num(up - down)
        # Quadrature leaves rounding errors where only the variance depends on it.
        return np.asarray(
            change * (abs(change / self._size).max() > 1e-9 / np.sqrt(len(self._all)))
        )

    def _with_strengths(
        self,
        fit: Fit,
        names: list[str],
        is_kicked: np.ndarray,
        factors: np.ndarray,
        errors: np.ndarray,
    ) -> Fit:
        """Move the parameters of the kicks, so that their variances change by these factors."""
        if not names:
            return fit
        if len(names) > len(factors):  # the factors say nothing of how the variance varies
            return replace(fit, unknown=fit.unknown | set(names))
        few = self.pairs.thinned(50)

        def variance(values: Values) -> np.ndarray:
            return np.asarray(predicted_moments(self._family, few, values)[1][is_kicked])

        def matched(factors: np.ndarray) -> Values:
            goal = np.log(variance(self._fit.values) * factors[:, None])

            def residuals(trial: Values) -> np.ndarray:
                return np.asarray(np.nan_to_num(np.log(variance(trial)) - goal))

            values = solve(residuals, fit.values, names, self._family.positive).values
            return with_signs_of(fit.values, self._family, few, values, names)

        # Kicks that the noise hides are put at one error above 0, so that two errors reach 0.
        factors = np.maximum(factors, errors)
        best, more = matched(factors), matched(factors * 1.01)
        relative = (errors / factors).max() / 0.01
        influence = {x: np.array([(more[x] - best[x]) * relative]) for x in names}
        return replace(fit, values=best, influence=fit.influence | influence)


def _newton(
    terms_at: Callable[[np.ndarray], np.ndarray], point: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Find where the terms, as [equation, step], sum to 0, with differences in these units.

    Return that point, and the matrix by which it responds to a term. Return None if none is near.
    """
    for _ in range(8):
        terms = terms_at(point)
        scale = np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
        moved = np.transpose([terms_at(point + x).sum(axis=1) for x in np.diag(1e-2 * units)])
        slopes = (moved - terms.sum(axis=1, keepdims=True)) / (1e-2 * scale)
        if not np.isfinite(slopes).all():
            return None
        lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        response = -(units / lengths)[:, None] * np.linalg.pinv(slopes / lengths, 1e-8) / scale.T
        pulls = response @ terms
        point = point + (change := pulls.sum(axis=1))
        if (abs(change) <= 0.02 * np.linalg.norm(pulls, axis=1) + 1e-6 * units).all():
            return point, response
    return None
