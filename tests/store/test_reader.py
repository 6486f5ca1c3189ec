import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from closure.errors import InputError
from closure.store import complete_runs, open_store

# Written once by the first release, and never to be regenerated.
FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1.zarr"
CHUNK = "moments/c/0/0/0/0"


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "runs.zarr")


def edit_json(file, change):
    document = json.loads(file.read_text())
    change(document)
    file.write_text(json.dumps(document))


def test_format_1_opens():
    store = open_store(FORMAT_1)
    assert store.attrs["format_version"] == 1
    assert store["status"].values.tolist() == [1, 2]
    assert store["failure_reason"].values.tolist() == ["", "diverged at t = 0.5"]
    assert store["moments"].dims == ("sample", "time", "moment", "x")
    assert np.isnan(store["moments"][1]).all()
    runs = complete_runs(store)
    assert runs["sample"].values.tolist() == [0]
    np.testing.assert_array_equal(runs["moments"].values.ravel(), np.arange(24))


def test_fields_are_read_only_when_asked_for(path):
    runs = complete_runs(open_store(path))
    zarr.open_array(path / "moments", mode="r+")[0] = 5.0
    assert (runs["moments"] == 5).all()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_selection_saved_by_xarray_is_still_a_store(tmp_path):
    selection = complete_runs(open_store(FORMAT_1)).drop_vars("moment_gradients")
    selection.to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_equal(open_store(tmp_path / "copy.zarr"), selection)


def test_a_missing_store_gets_the_command_that_makes_it(tmp_path):
    with pytest.raises(InputError, match=r"python generate\.py out="):
        open_store(tmp_path / "absent.zarr")


def test_an_incomplete_store_is_named(path):
    zarr.open_array(path / "status", mode="r+")[1] = 0
    with pytest.raises(InputError, match="incomplete: 1 of 2 runs"):
        open_store(path)
    assert open_store(path, partial=True)["status"].values.tolist() == [1, 0]


@pytest.mark.parametrize(("version", "message"), [(3, "newer"), ("one", "damaged")])
def test_another_format_is_named(path, version, message):
    edit_json(path / "zarr.json", lambda root: root["attributes"].update(format_version=version))
    with pytest.raises(InputError, match=message):
        open_store(path)


@pytest.mark.parametrize(
    "file", [CHUNK, "x/c/0", "status/c/0", "status/zarr.json", "moments/zarr.json", "zarr.json"]
)
@pytest.mark.parametrize("harm", ["delete", "empty", "truncate", "flip"])
def test_any_harmed_file_is_named(path, file, harm):
    content = (path / file).read_bytes()
    flipped = bytes([content[0] ^ 1]) + content[1:]
    (path / file).unlink()
    if harm != "delete":
        (path / file).write_bytes({"empty": b"", "truncate": content[:-8], "flip": flipped}[harm])
    lost_status = (file, harm) == ("status/c/0", "delete")
    with pytest.raises(InputError, match="is incomplete" if lost_status else "is damaged"):
        open_store(path)


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize("codec", ["numcodecs.pickle", "numcodecs.zlib"])
def test_opening_runs_nothing_from_the_store(path, tmp_path, codec):
    marker = tmp_path / "ran"

    def plant(root):
        root["attributes"]["config"] = {"_target_": "os.mkdir", "path": str(marker)}

    def swap_codec(root):
        root["consolidated_metadata"]["metadata"]["moments"]["codecs"][1] = {
            "name": codec,
            "configuration": {},
        }

    edit_json(path / "zarr.json", plant)
    open_store(path).load()
    edit_json(path / "zarr.json", swap_codec)
    (path / CHUNK).write_bytes(pickle.dumps(Trap(marker)))
    with pytest.raises(InputError, match=codec.removeprefix("numcodecs.")):
        open_store(path)
    assert not marker.exists()
