"""Estimates the parameters of the height law from a series of w."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from homoclinic.core import (
    HeightLaw,
    RandomMap,
    Start,
    calls,
    initial,
    real_array,
)
from homoclinic.errors import one_of, whole_number
from homoclinic.grid import Grid
from homoclinic.inference.estimators import adaptive, choice, doubts, variance
from homoclinic.inference.estimators.fit import Fit, gain_of
from homoclinic.inference.estimators.own_law import read_rule
from homoclinic.inference.estimators.records import Record, Whole, overlapping, slide
from homoclinic.inference.log_heights import choose_log_height, has_known_scale
from homoclinic.labels import Field, Fields
from homoclinic.limits import require_memory
from homoclinic.stream import (
    MapOrData,
    MapStream,
    RunOptions,
    Stream,
    Timeline,
    on_stream,
)

Center = float | xr.DataArray | None


def estimate(
    source: MapOrData,
    n: int | None = None,
    method: str = "auto",
    window: int | str | None = None,
    form: str | None = None,
    x_tilde: Center = None,
    *,
    known_scale: bool | None = None,
    observe: str | None = None,
    dim: Hashable = "time",
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate a, c and h from the logarithmic heights ``w = -log r``.

    Parameters
    ----------
    source, n, dim, u0, transient, ensemble, seed, nudge, progress
        As in `moments`.
    method : str
        ``"envelope"`` is the slope of the sharp lower edge of the points (w, w'), and by far the
        most exact where there is no noise. ``"likelihood"`` allows for Gaussian noise on w.
        ``"autocorrelation"`` is the slope of w' on w, and ``"variance"`` inverts the stationary
        variance. ``"paper_raw"`` does so with the constant printed in Nakagawa (2025), π/√12 for
        π²/12, and ``"paper"`` adds that paper's empirical correction. ``"auto"`` chooses among the
        first four from the data.
    window : int or "auto", optional
        Estimate at each time from the last so many steps, and NaN until there are as many. Where
        noise or a drift blunts the edge, the method ``"auto"`` then fits a low quantile whose level
        may drift. With ``window="auto"`` that is done for windows of 128 to 16,384 steps, and each
        time takes the one whose scatter and lag are least. Its bounds allow for both, and the
        result has its ``window_length``. No estimate depends on a later value.
    form : {"prv", "ap"}, optional
        The form of the `HeightLaw`. For data the default is ``"prv"``. For a map it is what the
        rule has, which may be steps of another size or shape: the attribute ``form`` is then
        ``"rule"``.
    x_tilde : float or DataArray, optional
        For ``h_estimate``, and for the law's own bias. By default the map's own, or else 0.5.
    known_scale : bool, optional
        False if the series is w only up to a positive factor and a shift, as the times between
        bursts are. c and h are then NaN, and the methods that need the variance are refused. By
        default it is false for the ``return_time`` of `bursts`, and else true.
    observe : str, optional
        The series that holds w. One named ``r`` is taken for the heights themselves.

    Returns
    -------
    Dataset
        ``a_estimate`` with its 95% bounds ``a_low`` and ``a_high``; ``c_estimate``, ``h_estimate``
        and ``scale_estimate``; and ``noise_estimate``, where the method allows for noise. The
        attribute ``method`` names what was used, and ``method_used`` flags it at each point.

    Warns
    -----
    AssumptionWarning
        If the series plainly does not follow the law. `goodness_of_fit` is the finer test.

    Examples
    --------
    >>> found = hc.estimate(hc.trajectory(hc.PRVMap(a=0.95), 1000))
    >>> found.a_estimate.round(3).item(), found.method
    (0.95, 'envelope')
    """
    run = RunOptions(n, dim, u0, transient, ensemble, seed, nudge, progress)
    return on_stream(_estimate, source, run, method, window, form, x_tilde, known_scale, observe)


def _estimate(
    stream: Stream,
    method: str,
    window: int | str | None,
    form: str | None,
    x_tilde: Center,
    known_scale: bool | None,
    observe: str | None,
) -> xr.Dataset:
    name = choose_log_height(stream, observe)
    known_scale = has_known_scale(name, known_scale)
    if one_of("method", method, ("auto", *choice.CHOICES)) in variance.METHODS and not known_scale:
        raise ValueError(f"The method {method!r} needs the scale of w. Use 'auto' or 'envelope'.")
    if method == "likelihood" and isinstance(
        stream, MapStream
    ):  # it holds the series, but only after a pass that may take hours
        size = stream.grid.size * stream.members * stream.n
        require_memory(2 * size, "Take a shorter series, or the method 'envelope', which streams.")
    doubts.report_doubtful_source(stream, window, form, x_tilde)
    return estimate_from(stream, name, method, form, known_scale, window, x_tilde)


def estimate_from(
    stream: Stream,
    name: str,
    method: str,
    form: str | None,
    known_scale: bool = True,
    window: int | str | None = None,
    x_tilde: Center = None,
) -> xr.Dataset:
    """Return what `estimate` does, of a series that has been chosen."""
    law, steps = _declared_law(stream), None
    is_bent = law.x_tilde is not None if law else (form != "ap" or not known_scale)
    if isinstance(stream, MapStream) and form is None and name == "w" and known_scale:
        form, steps = read_rule(stream, law, method, window is not None)
        is_bent = is_bent and (law is not None or stream.map.dimension > 1)
    form = one_of("form", (law.form if law else "prv") if form is None else form, ("prv", "ap"))
    options: dict[str, object] = {
        "method": method,
        "window": window,
        "form": None if steps else form,
    }
    options |= {"x_tilde": x_tilde, "known_scale": known_scale, "observe": name}
    if x_tilde is None:
        x_tilde = 0.5 if law is None or law.x_tilde is None else law.x_tilde
    centre = _center(stream.grid, x_tilde)[(..., None) if window else ...]
    winds = not (isinstance(stream, MapStream) and isinstance(stream.map, RandomMap))
    model = choice.Model(form if known_scale else None, centre if is_bent else None, winds, steps)

    dims = (stream.dim,) if window else ()

    def fitted(record: Record, points: np.ndarray | slice) -> tuple[Fit, Fields]:
        own = replace(model, x_tilde=centre[points] if is_bent else None)
        fit, used = choice.fit(record, method, replace(own, steps=steps and steps.at(points)))
        return fit, _fields(fit, used, form, known_scale, centre[points], dims)

    failures, coords = doubts.Failures(stream, name), {}
    methods: set[float] = set()
    with np.errstate(all="ignore"):
        if window is None:
            whole = Whole(stream, name, with_lines=method in ("auto", "envelope"))
            fit, fields = fitted(whole, slice(None))
            failures.note(np.arange(stream.grid.size), np.isnan(fit.a), whole.moments)
            methods.update(np.unique(fields["method_used"].values).tolist())
        elif window == "auto":
            fields = _follow(stream, name, method, model, known_scale, centre, form)
            coords, whole = stream.time_labels(), Whole(stream, name, with_lines=False)
            methods.add(choice.METHODS.index("quantile"))
        else:
            length = whole_number("window", window, 2)
            timeline = Timeline(stream, 8, "Take fewer steps, or no window.")
            for part in slide(stream, name, length, with_pairs=method not in variance.METHODS):
                fit, fields = fitted(part, part.points)
                new = {k: x._replace(values=x.values[:, part.lead :]) for k, x in fields.items()}
                timeline.put((part.points,), part.first + part.lead, new)
                is_due = np.arange(fit.a.shape[1]) >= max(part.lead, length - 1)
                failures.note(part.points, np.isnan(fit.a) & is_due, part.moments)
                methods.update(np.unique(new["method_used"].values).tolist())
            fields, coords = timeline.fields, stream.time_labels()
            whole = Whole(stream, name, with_lines=False)
        failures.report(" in some windows" if window else "")
        if steps:
            steps.report_misfit(whole)
        else:
            doubts.report_misfit(whole, model.form, None if window else fit)
    # With a window, what came before an escape still holds.
    label = stream.label if window and isinstance(stream, MapStream) else stream.result
    result = label("estimate", fields, options, coords)
    result.variables["method_used"].attrs |= {
        "flag_values": np.arange(len(choice.METHODS)),
        "flag_meanings": " ".join(choice.METHODS),
    }
    names = [one for k, one in enumerate(choice.METHODS) if k in methods]
    return result.assign_attrs(method=", ".join(names) or method, form="rule" if steps else form)


def _follow(
    stream: Stream,
    name: str,
    method: str,
    model: choice.Model,
    known_scale: bool,
    centre: np.ndarray,
    form: str,
) -> Fields:
    """Estimate at each time from the window that suits it."""
    if method != "auto":
        raise ValueError(f"window='auto' has a method of its own, so it cannot take {method!r}.")
    if model.steps and not model.steps.is_sine.all():
        raise ValueError(
            f"window='auto' needs steps of the paper's shape, which {stream.name} lacks. Give a "
            "window of some length."
        )
    timeline = Timeline(stream, 9, "Take fewer steps, or no window.")
    has_none = np.ones(stream.grid.size, bool)
    for (points, first, values), lead in overlapping(stream, name, adaptive.REACH):
        fit, lengths, middles, spreads = adaptive.follow(values, first, known_scale)
        is_lost = ~np.isfinite(values).all(axis=1) & stream.is_gapless
        own = replace(model, x_tilde=None if model.x_tilde is None else centre[points])
        slack = own.bias(middles, spreads, fit.a)
        fit = Fit(
            *np.where(is_lost, np.nan, fit._replace(low=fit.low - slack, high=fit.high + slack))
        )
        used = np.array(choice.METHODS.index("quantile"))
        fields = _fields(fit, used, form, known_scale, centre[points], (stream.dim,))
        fields["window_length"] = Field(
            lengths + 0 * fit.a, "steps behind the estimate", (stream.dim,)
        )
        timeline.put(
            (points,),
            first + lead,
            {k: x._replace(values=x.values[:, lead:]) for k, x in fields.items()},
        )
        has_none[points] &= np.isnan(fit.a).all(axis=1)
    cause = f": that takes {adaptive.LENGTHS[0]} values in a row that scatter."
    stream.warn_where(has_none, f"a cannot be followed in {name}", cause)
    return timeline.fields


def _fields(
    fit: Fit,
    used: np.ndarray,
    form: str,
    known: bool,
    centre: np.ndarray,
    dims: tuple[Hashable, ...],
) -> Fields:
    log_c = -fit.intercept if known else np.nan * fit.a
    values = {
        "a_estimate": (fit.a, "estimate of a"),
        "a_low": (fit.low, "lower 95% bound of a"),
        "a_high": (fit.high, "upper 95% bound of a"),
        "c_estimate": (np.exp(log_c), "estimate of c"),
        "h_estimate": (np.exp((np.log(centre) - log_c) / fit.a), "estimate of h"),
        "scale_estimate": (
            0 * fit.a + (1 if known else fit.gain / gain_of(fit.a, form)),
            "estimate of the series' units in one of w",
        ),
        "noise_estimate": (fit.noise, "estimate of the standard deviation of the noise"),
        "method_used": (used + 0 * fit.a, "method behind the estimate"),
    }
    return {name: Field(*parts, dims) for name, parts in values.items()}


def _declared_law(stream: Stream) -> HeightLaw | None:
    if not isinstance(stream, MapStream):
        return None
    system = stream.map
    parameters = {name: initial(value) for name, value in system.parameters.items()}
    law: HeightLaw | None = calls.stand_in(type(system), parameters).height_law()
    return law


def _center(grid: Grid, x_tilde: Center) -> np.ndarray:
    """Return |x̃| at each point."""
    values = real_array("x_tilde", x_tilde)
    if not np.isfinite(values).all():
        raise ValueError("x_tilde must be finite.")
    if values.ndim == 0:
        return grid.flatten(abs(values))
    if not isinstance(x_tilde, xr.DataArray) or not set(x_tilde.dims) <= set(grid.sizes):
        raise ValueError("x_tilde must be a number, or a DataArray over the source's dimensions.")
    Grid({"the source": grid.template(), "x_tilde": x_tilde})  # they must align
    return grid.flatten(abs(x_tilde))
