import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import homoclinic as hc
from homoclinic.io import netcdf_checks, trials

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
LEVELS = np.arange(1, 1002)


def written(folder, kind, others=False, **options):
    data = xr.Dataset({"flag": ("time", LEVELS.astype("i2"))} if others else {})
    data["level"] = ("time", LEVELS.astype(float), {"units": "m"})
    data.to_netcdf(folder / "levels.nc", format=kind, engine="netcdf4", **options)
    return folder / "levels.nc"


@pytest.mark.parametrize("kind", CLASSIC)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("others", [False, True])
def test_the_lost_last_byte_of_a_classic_file_is_not_read_as_zero(
    tmp_path, kind, unlimited, others
):
    file = written(tmp_path, kind, others, unlimited_dims=unlimited)
    assert_array_equal(hc.read_series(file, "level"), LEVELS)
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(ValueError, match="cut short"):
        hc.read_series(file, "level")


def test_the_records_of_a_lone_short_variable_are_not_padded(tmp_path):
    data = xr.Dataset({"level": ("time", LEVELS.astype("i2"))})
    data.to_netcdf(tmp_path / "a.nc", format=CLASSIC[0], engine="netcdf4", unlimited_dims=["time"])
    assert_array_equal(hc.read_series(tmp_path / "a.nc"), LEVELS)


@pytest.mark.parametrize("kind", CLASSIC)
@pytest.mark.parametrize("name", [b"time", b"units", b"level"])
def test_a_huge_count_in_a_classic_header_never_reaches_the_library(tmp_path, kind, name):
    file = written(tmp_path, kind)
    content = bytearray(file.read_bytes())
    content[content.index(name) - 4] = 0x7F
    file.write_bytes(content)
    with pytest.raises(ValueError, match="header is damaged"):
        hc.read_series(file)


@pytest.mark.parametrize(
    ("script", "seconds", "cause"),
    [("import os; os._exit(139)", 300, "crashes on it"), ("while True: pass", 0.1, "within 0.1 s")],
)
def test_a_library_that_crashes_or_hangs_gives_an_error(
    tmp_path, monkeypatch, script, seconds, cause
):
    monkeypatch.setattr(netcdf_checks, "_TRIAL", script)
    monkeypatch.setattr(trials, "MAX_SECONDS", seconds)
    with pytest.raises(ValueError, match=cause):
        hc.read_series(written(tmp_path, "NETCDF4"))
