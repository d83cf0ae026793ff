"""Finds the orbits that rounding holds on an unstable cycle, or on an unstable invariant set.

An exact orbit cannot land on a set that repels, but a rounded one can: two variables become equal
to the last bit, or one becomes exactly 1. So a set is sought among such identities, and judged by
its transverse Lyapunov exponent, which is measured with a neighbouring orbit that is renormalised
now and then (Benettin, Galgani and Strelcyn, 1976). That needs no Jacobian, and so holds at a jump
or a singular point too. Cycles are judged in `cycles`.
"""

from typing import NamedTuple

import numpy as np

from homoclinic.core import Batch, Orbits, Program, Wide, part
from homoclinic.engine.wide import choose
from homoclinic.stream import cycles
from homoclinic.stream.pilots import TINY, Pilots

_FREE = -1  # the partner of a variable that is in no identity
_DISTANCE = 2.0**-30  # of the neighbour, relative
_RESOLVED = 22 * np.log(2)  # the most that it can shrink before it is lost to rounding
_ROUND = 32  # steps between renormalisations
#: The last resolves an exponent of a hundredth of the scatter in one step, at two standard errors.
_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_ROUNDS_IN_PYTHON = 3, 1024, 64
_ERRORS = 4.0  # by which the exponent must differ from 0, to end the test early
_NEUTRAL = 1e-3  # growth in a round, which rounding and curvature can account for
_ON_CYCLE = 1e-12  # relative distance of a start


class Traps(NamedTuple):
    """What holds each lane.

    Attributes
    ----------
    periods
        Of an exact repeat, or 0.
    is_sink
        Whether that cycle attracts.
    is_placed
        Whether it repels, but the orbit started on it.
    repulsion
        The exponent with which a set repels, if rounding has put the orbit there. Otherwise 0.
    """

    periods: np.ndarray
    is_sink: np.ndarray
    is_placed: np.ndarray
    repulsion: np.ndarray


def find(
    pilots: Pilots, orbits: Orbits, lanes: np.ndarray, wanted: np.ndarray, longest: float = np.inf
) -> Traps:
    """Judge the ``wanted`` orbits where they stand. ``longest`` is that of `Orbits.periods`."""
    state, exponents = orbits.state, np.zeros(len(lanes))
    periods = orbits.periods(longest) * wanted
    if (repeats := periods > 0).any():
        on_cycle = part(state, np.s_[:, repeats])
        exponents[repeats] = cycles.stability(pilots, lanes[repeats], on_cycle, periods[repeats])
    repulsion, is_placed = np.maximum(exponents, 0), np.zeros(len(lanes), bool)
    if (repels := repulsion > 0).any():
        is_placed[repels] = _starts_on_cycle(pilots, lanes[repels], periods[repels])

    sizes = _sizes(state)
    partners = _identities(sizes, _sizes(pilots.ahead(orbits, 1).state))
    # A slope of exactly 0 may be that of a jump, and so settles nothing.
    partners[:, ~wanted | ((exponents != 0) & (exponents > -np.inf))] = _FREE
    if (partners != _FREE).any():
        first = pilots.first_states(lanes, _start(pilots, lanes))
        is_chosen = np.all([_hold(partners, sizes, _sizes(x)) for x in first], axis=0)
        # A variable that takes whole values counts or switches, and has no neighbours.
        is_whole = np.all([_sizes(x) % 1 == 0 for x in first], axis=0)
        partners[is_chosen | is_whole] = _FREE
        held = np.flatnonzero((partners != _FREE).any(axis=0))
        if held.size:
            columns = np.s_[:, held]
            start = np.asarray(part(first[0], columns))
            repulsion[held] = _transverse_exponents(
                pilots, lanes[held], part(state, columns), orbits.time, partners[columns], start
            )
    return Traps(
        periods, (exponents < 0) & (repulsion == 0), is_placed, np.where(is_placed, 0, repulsion)
    )


def released(batch: Batch, program: Program, lanes: np.ndarray, state: Wide) -> Wide:
    """Move a state that is handed on to these lanes slightly off any set that would hold it.

    It came to lie exactly there by converging, but the set may repel at their parameters.
    """
    fresh, orbits = batch.lanes(lanes).start, Orbits(program, batch.lanes(lanes, state))
    orbits.skip(1)
    sizes = _sizes(state)
    partners = _identities(sizes, _sizes(orbits.state))
    is_held = (partners != _FREE) & ~_hold(partners, sizes, _sizes(fresh))
    if not batch.map.wide_range:
        is_held |= state.exponent <= -TINY
    return choose(is_held, state + _DISTANCE * (fresh - state), state)


def _start(pilots: Pilots, lanes: np.ndarray) -> Wide:
    """Return the start that stands for each lane's point: that of its last member.

    If only the first member starts on a set, the others having been shifted, it is unlike them.
    """
    members = pilots.batch.members
    is_spread = pilots.batch.carried is None
    return pilots.batch.lanes(lanes - lanes % members + members - 1 if is_spread else lanes).start


def _starts_on_cycle(pilots: Pilots, lanes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    start = _start(pilots, lanes)
    orbits = pilots.launch(lanes, start)
    orbits.skip(periods)
    return np.asarray(np.all(abs(orbits.state - start) <= _ON_CYCLE * abs(start), axis=0))


def _sizes(state: Wide) -> np.ndarray:
    """Return magnitudes as floats. They are NaN at the edges of the range, and so equal none."""
    return np.where(abs(state.exponent) < TINY, abs(np.asarray(state)), np.nan)


def _identities(sizes: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Name for each [variable, lane] the variable whose size it keeps: itself, if constant."""
    numbers = np.arange(len(sizes))[:, None]
    partners = np.where(sizes == following, numbers, _FREE)
    if len(sizes) > 1:
        order = np.argsort(sizes, axis=0, kind="stable")
        ranked = np.take_along_axis(sizes, order, axis=0)
        if (is_tied := np.diff(ranked, axis=0, prepend=np.nan) == 0).any():
            leaders = np.maximum.accumulate(np.where(is_tied, 0, numbers), axis=0)
            twins = np.empty_like(order)
            np.put_along_axis(twins, order, np.take_along_axis(order, leaders, axis=0), axis=0)
            stays = (twins != numbers) & (np.take_along_axis(following, twins, 0) == following)
            partners = np.where(stays & (partners == _FREE), twins, partners)
    return partners


def _residuals(partners: np.ndarray, levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return by how much ``sizes`` miss the identities, in which constants have these levels."""
    is_constant = partners == np.arange(len(sizes))[:, None]
    wanted = np.where(is_constant, levels, np.take_along_axis(sizes, partners, axis=0))
    return np.asarray(sizes - wanted)


def _hold(partners: np.ndarray, levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.asarray((partners != _FREE) & (_residuals(partners, levels, sizes) == 0))


def _transverse_exponents(
    pilots: Pilots,
    lanes: np.ndarray,
    state: Wide,
    time: int,
    partners: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Return the rate at which a neighbour leaves each lane's identities, or 0 if it does not.

    A set that is not shown to attract within the rounds counts as repelling.
    """
    levels, values = _sizes(state), np.asarray(state)
    scales = np.where(levels > 0, levels, np.where(start != 0, np.minimum(abs(start), 1), 1.0))
    # The start lies in the rule's domain, so the neighbour is first put on that side.
    sides = np.where(values == 0, np.where(start < 0, -1.0, 1.0), np.sign(values))
    outward = np.where((levels == 0) | (abs(start) > levels), 1.0, -1.0)
    first_offsets = outward * (1.5 + np.sin(np.arange(len(levels))[:, None] ** 2.0) / 2)
    offsets, exponents = first_offsets, np.zeros(len(lanes))
    total, squares, going = np.zeros(len(lanes)), np.zeros(len(lanes)), np.arange(len(lanes))
    is_slow = pilots.program.obstacle or pilots.program.call
    most = _MOST_ROUNDS_IN_PYTHON if is_slow else _MOST_ROUNDS

    for count in range(1, most + 1):
        offsets = np.where(partners != _FREE, offsets, 0.0)
        offsets /= abs(offsets).max(axis=0)
        values = np.asarray(state)
        moved = (
            values + np.where(values == 0, sides, np.sign(values)) * offsets * scales * _DISTANCE
        )
        neighbour = choose(partners != _FREE, Wide(moved), state)
        parts = [(x.mantissa, x.exponent) for x in (state, neighbour)]
        both = Wide(*np.concatenate(parts, axis=2))
        pair = pilots.launch(np.tile(lanes[going], 2), both, time)
        pair.restart(both, age=count * _ROUND)  # for fresh noise
        pair.skip(_ROUND)
        both = pair.state
        state, neighbour = (part(both, np.s_[:, k : k + len(going)]) for k in (0, len(going)))

        # An identity that the orbit itself breaks was only a coincidence.
        partners = np.where(_hold(partners, levels, _sizes(state)), partners, _FREE)
        misses = _residuals(partners, levels, abs(np.asarray(neighbour))) / (scales * _DISTANCE)
        misses = np.where(partners != _FREE, misses, 0.0)
        with np.errstate(divide="ignore"):
            growth = np.nan_to_num(np.log(abs(misses).max(axis=0)), nan=np.inf)
        is_lost = (growth < -_RESOLVED) | (growth > -np.log(_DISTANCE) / 2)
        offsets = np.where(is_lost, first_offsets, misses)
        growth = np.clip(growth, -_RESOLVED, -np.log(_DISTANCE))
        total, squares = total + growth, squares + growth**2
        mean = total / count
        error = np.sqrt(np.maximum(squares / count - mean**2, 0) / max(count - 1, 1))

        is_held = (partners != _FREE).any(axis=0)
        # The scatter of a few rounds is itself uncertain, much as Student's t allows for.
        margin = error * (2.0 if count == most else _ERRORS * (1 + (8 / count) ** 2))
        attracts = mean + margin < _NEUTRAL
        is_decided = (count >= _FEWEST_ROUNDS) & (attracts | (mean - margin > _NEUTRAL))
        rates = np.maximum(mean, error) / _ROUND
        exponents[going] = np.where(is_held & ~attracts, rates, 0.0)
        if not (left := is_held & ~is_decided).any():
            break
        going, total, squares, state = (
            going[left],
            total[left],
            squares[left],
            part(state, np.s_[:, left]),
        )
        partners, levels, scales, sides, offsets, first_offsets = (
            x[:, left] for x in (partners, levels, scales, sides, offsets, first_offsets)
        )
    return exponents
