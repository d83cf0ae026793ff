import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from homoclinic.cli.output import Folder, new_figure, table, to_json

DATA = xr.Dataset({"x": ("time", np.arange(2000.0))})


def test_json_is_strict():
    text = to_json({"a": [np.nan, np.inf, -np.inf, 1.5]})
    assert json.loads(text) == {"a": [None, "inf", "-inf", 1.5]}


def test_a_table_aligns_its_columns():
    assert table([("a", "1"), ("long", "100")]) == "a       1\nlong  100"


@pytest.mark.parametrize("error", [OSError, RuntimeError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_folder_as_it_was(error, tmp_path, monkeypatch):
    def write_half(path, **options):
        Path(path).write_bytes(b"half")
        raise error

    figure = new_figure(1, 1)
    monkeypatch.setattr(figure, "savefig", write_half)
    (tmp_path / "one.nc").write_text("old")
    with pytest.raises(OSError if error is RuntimeError else error):
        Folder(tmp_path, ["one"], overwrite=True).save("one", DATA, figure)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"one.nc": "old"}


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    folder = Folder(tmp_path, ["one"], overwrite=False)
    (tmp_path / "one.png").write_text("theirs")
    with pytest.raises(FileExistsError):
        folder.save("one", DATA, new_figure(1, 1))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"one.png": "theirs"}


def test_overwriting_replaces_a_link_and_not_its_target(tmp_path):
    (tmp_path / "target").write_text("kept")
    (tmp_path / "one.nc").symlink_to(tmp_path / "target")
    Folder(tmp_path, ["one"], overwrite=True).save("one", DATA, new_figure(1, 1))
    assert (tmp_path / "target").read_text() == "kept"
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "one.nc"), DATA)


def test_a_file_is_no_folder_and_a_folder_is_no_file(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "one.png").mkdir()
    with pytest.raises(NotADirectoryError, match="needs a folder"):
        Folder(tmp_path / "file", ["one"], overwrite=True)
    with pytest.raises(IsADirectoryError, match="is a folder"):
        Folder(tmp_path, ["one"], overwrite=True)


# A class local to the test would be collected with its instance, which crashes netCDF4.
class AsOnWindows(netCDF4.Dataset):
    def __init__(self, path, *args, **options):
        super().__init__(str(path).encode("ascii").decode(), *args, **options)


def test_a_folder_with_letters_beyond_ascii_never_reaches_the_netcdf_library(tmp_path, monkeypatch):
    data, out = xr.Dataset({"x": ("k", range(2000))}), tmp_path / "résultats"
    with monkeypatch.context() as patch:
        patch.setattr(netCDF4, "Dataset", AsOnWindows)
        Folder(out, ["a"], False).save("a", data, new_figure(1, 1))
    assert sorted(path.name for path in out.iterdir()) == ["a.nc", "a.png"]
    xr.testing.assert_equal(xr.load_dataset(out / "a.nc"), data)
