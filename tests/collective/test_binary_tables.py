import h5py
import numpy as np
import pytest
from numpy.lib.recfunctions import unstructured_to_structured
from numpy.testing import assert_allclose
from support import WORLD, gathered, once, uniform

from hpcms.io.tables import ReadOptions, open_table, read_rows, select_for_fit

ROWS = np.round(uniform(25, 3) * 4096) / 4
RECORDS = unstructured_to_structured(ROWS.astype("f4"), names=["x", "y", "z"])


def read(path, coords=None, values=None, **options):
    table = open_table(WORLD, path, ReadOptions(**options))
    selection = select_for_fit(table, coords, values, False)
    return gathered(read_rows(WORLD, selection))


def hdf5(**datasets):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(datasets)

    return write


def parquet(path):
    import pandas as pd

    frame = pd.DataFrame(RECORDS, index=np.arange(25) ** 2).assign(name="a")
    frame.to_parquet(path, row_group_size=7)


def netcdf(path):
    import xarray as xr

    variables = {name: ("row", RECORDS[name].astype(float)) for name in "xyz"}
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -1}
    xr.Dataset(variables).to_netcdf(path, encoding={"z": packing})


def las(path):
    import laspy

    cloud = laspy.create(point_format=3)
    cloud.header.scales = [0.01] * 3
    cloud.x, cloud.y, cloud.z = ROWS.T
    cloud.classification = np.arange(25) % 3
    cloud.intensity = np.arange(25)
    cloud.write(path)


def ply(**options):
    def write(path):
        from plyfile import PlyData, PlyElement

        PlyData([PlyElement.describe(RECORDS, "vertex")], **options).write(str(path))

    return write


WRITERS = {
    "plain.npy": lambda path: np.save(path, ROWS),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(ROWS, ">f4")),
    "records.npy": lambda path: np.save(path, RECORDS),
    "table.h5": hdf5(data=ROWS),
    "pair.h5": hdf5(points=ROWS[:, :2], values=ROWS[:, 2]),
    "columns.h5": hdf5(z=ROWS[:, 2], x=ROWS[:, 0], y=ROWS[:, 1]),
    "records.h5": hdf5(**{"survey/soundings": RECORDS}),
    "table.nc": netcdf,
    "table.parquet": parquet,
    "cloud.las": las,
    "cloud.laz": las,
    "binary.ply": ply(byte_order=">"),
    "text.ply": ply(text=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers_and_notices_truncation(folder, name):
    path = folder / name
    once(lambda: WRITERS[name](path))
    assert_allclose(read(path), ROWS, rtol=1e-14)
    once(lambda: path.write_bytes(path.read_bytes()[:-68]))
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_las_classes_and_attributes(folder):
    once(lambda: las(folder / "a.las"))
    assert_allclose(read(folder / "a.las", classes=[2]), ROWS[2::3])
    assert_allclose(read(folder / "a.las", values=["Intensity"]), np.c_[ROWS, np.arange(25)])


def test_hdf5_arrays_without_an_order_must_be_named(folder):
    path = folder / "a.h5"
    once(lambda: hdf5(depth=ROWS[:, 2], lat=ROWS[:, 1], lon=ROWS[:, 0], extra=[1.0])(path))
    with pytest.raises(ValueError, match="give --values"):
        read(path)
    with pytest.raises(ValueError, match="differ in their rows"):
        read(path, values=["depth"])
    assert_allclose(read(path, ["lon", "lat"], ["depth"]), ROWS)


def test_a_pickled_array_is_never_unpickled(folder):
    once(lambda: np.save(folder / "a.npy", np.array([[print, 1]], object)))
    with pytest.raises(ValueError, match="holds no numbers"):
        read(folder / "a.npy")


def test_one_long_array_holds_many_coordinates_and_the_values(folder):
    rows = np.random.default_rng(0).random((200, 6))

    def write():
        with h5py.File(folder / "a.h5", "w") as file:
            file["samples"] = rows

    once(write)
    assert_allclose(read(folder / "a.h5"), rows, rtol=0)
