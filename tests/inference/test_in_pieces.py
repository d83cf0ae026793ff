"""Chunked fields and long series pass through the fits in pieces, which must not show."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import homoclinic as hc
from homoclinic import limits
from homoclinic.inference.estimators import records
from homoclinic.stream import base, reading


def field(n, cells):
    w = hc.trajectory(hc.LogRadialMap(a=0.9), n - 1, ensemble=cells, seed=1).w
    return w.rename(member="cell").drop_attrs()


@pytest.mark.parametrize("method", ["auto", "variance", "autocorrelation"])
def test_pieces_of_time_do_not_show_in_a_windowed_estimate(monkeypatch, method):
    w = field(5000, 3).drop_isel(time=range(1500, 1530))
    whole = hc.estimate(w, window=130, method=method)
    monkeypatch.setattr(records, "_PIECE", 1100)
    monkeypatch.setattr(base, "_PIECE_VALUES", 2200)
    monkeypatch.setattr(limits, "_SURELY_FITS", 10)
    pieces = hc.estimate(w.chunk(time=700), window=130, method=method)
    xr.testing.assert_allclose(pieces, whole, rtol=1e-7, atol=1e-7)


def test_the_backtest_of_a_chunked_field_is_that_of_each_series(monkeypatch):
    w = field(2000, 4).drop_isel(time=range(100, 110))
    monkeypatch.setattr(base, "_PIECE_VALUES", 2000)
    found = hc.backtest(w.chunk(time=300, cell=3), [2, 5], ratio=[3, 10])
    for cell in range(4):
        alone = hc.backtest(w.isel(cell=cell), [2, 5], ratio=[3, 10])
        xr.testing.assert_allclose(found.isel(cell=cell), alone)


def test_a_windowed_estimate_holds_neither_a_chunked_field_nor_its_result(monkeypatch):
    monkeypatch.setattr(limits, "_SURELY_FITS", 10)
    monkeypatch.setattr(base, "_PIECE_VALUES", 2000)
    monkeypatch.setattr(reading, "_MOST_AT_ONCE", 20_000)
    row = field(2000, 1).values
    hc.estimate(row[0], window=100, method="variance")

    def peak(cells):
        w = xr.DataArray(da.tile(da.from_array(row), (cells, 1)), dims=("cell", "time"))
        tracemalloc.start()
        found = hc.estimate(w, window=100, method="variance")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.isfinite(found.a_estimate[-1, -1])
        return used

    result = 8 * row.nbytes
    assert peak(80) - peak(20) < 60 * result / 2
