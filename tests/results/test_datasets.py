import xarray as xr

import homoclinic as hc


def test_a_result_is_what_xarrays_own_constructor_makes():
    for result in (
        hc.trajectory(hc.PRVMap(a=[0.9, 0.95]), 5),
        hc.lyapunov_spectrum(hc.HenonMap(), 999),
    ):
        parts = (
            {k: x.variable for k, x in own.items()} for own in (result.data_vars, result.coords)
        )
        built = xr.Dataset(*parts, result.attrs)
        xr.testing.assert_identical(result, built)
        assert {k: type(x) for k, x in result.variables.items()} == {
            k: type(x) for k, x in built.variables.items()
        }
        assert result.xindexes.keys() == built.xindexes.keys()
