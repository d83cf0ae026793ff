"""Runs the compiled integrator from many starts, and makes Jacobians of its tangent vectors."""

from collections.abc import Sequence

import numpy as np

from homoclinic.engine import frame
from homoclinic.engine.routine import Routine, Steps
from homoclinic.engine.tangent import generic_basis
from homoclinic.flows.crossings import Plane, Tracker
from homoclinic.flows.equations import Equations
from homoclinic.flows.field import VectorField

_MOST_STEPS = 500_000  # in one passage


class Integrator(Routine):
    """The inputs of a passage are the time at its beginning, and the ``free`` parameters.

    Its notes are the time that it took, and log|det J|.
    """

    note_count = 2

    def __init__(
        self, field: VectorField, start: np.ndarray, free: Sequence[str], tracker: Tracker
    ) -> None:
        self._tracker, surface = tracker, tracker.surface
        self._plane = surface if isinstance(surface, Plane) else None
        self.equations = Equations(field, start, free, None if self._plane else surface)
        self._most_steps = tracker.most_steps(_MOST_STEPS)

    def follow(
        self, starts: np.ndarray, inputs: np.ndarray, tangents: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the tables of `dop853.follow`."""
        from homoclinic.flows import dop853, stages

        tracker, plane, n = self._tracker, self._plane, self.equations.n
        code = self.equations.variational if tangents else self.equations.plain
        columns = max(8, code.width + 1 + inputs.shape[2], code.decisions * (2 + n))
        scratch = np.empty(max(code.slopes.scratch, code.switches.scratch))
        books = np.zeros(frame.FIRST_VARIABLE)
        books[frame.ESCAPED] = np.inf
        out = np.full((*inputs.shape[:2], 3 + 4 * n), np.nan)
        frames = np.full((*(inputs.shape[:2] if tangents else (1, 1)), 3, n, n), np.nan)
        goal = dop853.PLANE if plane else dop853.SURFACE if tracker.surface else dop853.DURATION
        settings = tracker.max_time, plane.level if plane else 0, tracker.direction
        tolerances = max(tracker.rtol, 100 * np.finfo(float).eps), tracker.atol
        dop853.follow(
            (code.slopes.address, code.switches.address, books.ctypes.data, scratch.ctypes.data),
            (n, code.width),
            (goal, plane.axis if plane else 0, int(tangents), code.decisions),
            tuple(map(float, (*settings, *tolerances, tracker.max_step, self._most_steps))),
            np.zeros((stages.ROWS, columns)),
            np.array(starts, float),
            np.array(inputs, float),
            np.array(generic_basis(n).T, order="C"),
            out,
            frames,
        )
        return out, frames

    def reason(self, failure: float) -> str:
        """Say why a passage failed."""
        return self._tracker.reasons(self._most_steps)[int(failure) - 1]

    def run(self, states: np.ndarray, inputs: np.ndarray, differentiate: bool = False) -> Steps:
        """Take the passages of a map, whose state lacks the variable that a plane fixes."""
        plane, n = self._plane, self.equations.n
        starts = np.insert(states, plane.axis, plane.level, axis=1) if plane else states
        out, frames = self.follow(starts, inputs, differentiate)
        ends, before, after, logs = (out[..., 3 + k * n :][..., :n] for k in range(4))
        kept = [k for k in range(n) if not plane or k != plane.axis]
        first, last, upper = (frames[..., k, :, :] for k in range(3))
        with np.errstate(all="ignore"):
            if plane:
                out[..., 2] += np.log(abs(before / after)[..., plane.axis])
            if not differentiate:
                return Steps(ends[..., kept], out[..., 1:3])
            if plane:
                # The first vector runs along the flow. The others are slid along it to the plane.
                drift = after / after[..., [plane.axis]]
                last = (last - last[..., [plane.axis]] * drift[..., None, :])[..., 1:, kept]
                first, upper, logs = first[..., 1:, kept], upper[..., 1:, 1:], logs[..., 1:]
            return Steps(ends[..., kept], out[..., 1:3], (last.swapaxes(2, 3), logs, upper @ first))
