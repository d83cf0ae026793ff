"""Keeps the values of orbits, where they fit in memory."""

from collections.abc import Sequence

import numpy as np

from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Request
from homoclinic.engine.system import Probe
from homoclinic.engine.threads import Job
from homoclinic.errors import require_memory
from homoclinic.stream.orbits import MapSource


def record(source: MapSource, probes: Sequence[Probe], stride: int, with_start: bool) -> np.ndarray:
    """Return every ``stride``-th value up to time ``n``, as [probe, point, member, time]."""
    batch = source.batch
    length = source.n // stride + with_start
    require_memory(
        (len(probes) * batch.size + 1) * length,
        "Keep less with `stride` or `observe`, or use a streaming analyzer: moments, histogram, "
        "exceedances and interevent_intervals keep no orbit.",
    )
    values = np.zeros((len(probes), length, batch.size))
    program = source.program(*probes)
    look = None
    if with_start and not source.transients().all():
        look = batch.program(Request(tuple(probes), still=True))

    def work(orbits: Orbits, lanes: np.ndarray) -> None:
        outputs = orbits.skip(source.transients()[lanes])
        own, time = values[..., lanes[0] : lanes[-1] + 1], int(with_start)
        if look is not None:
            start = Orbits(look, batch.lanes(lanes)).skip(1)
            outputs = np.where(source.transients()[lanes] > 0, outputs, start)
        if with_start:
            own[:, 0] = outputs
        for block in orbits.run(source.n, stride):
            own[:, time : time + block.shape[1]] = block[..., : len(lanes)]
            time += block.shape[1]

    with Job(batch.size * source.n, source.progress) as job:
        for _ in source.run(program, range(batch.size), job, work):
            pass
    return values.transpose(0, 2, 1).reshape(len(probes), batch.grid.size, batch.members, length)
