"""Tables in binary files, each written by the format's own library."""

import json
import struct
import sys
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io

from botorch_extreme import Empirical
from botorch_extreme.tables import TableError, read_table

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about the NumPy that it was compiled with
    import netCDF4

COLUMNS = {"time": np.array([0.0, 0.5, 1.0]), "load": np.array([8100.0, 9650.5, -7200.0])}
FRAME = pd.DataFrame(COLUMNS)


def netcdf(kind):
    def write(path):
        with netCDF4.Dataset(path, "w", format=kind) as file:
            file.createDimension("time", 3)
            file.createDimension("depth", 5)
            file.createVariable("depth", "f8", "depth")[:] = range(5)
            file.createVariable("time", "f8", "time")[:] = COLUMNS["time"]
            packed = file.createVariable("load", "i2", "time")
            packed.scale_factor = 0.5
            packed[:] = COLUMNS["load"]

    return write


def hdf5(**options):
    def write(path):
        with h5py.File(path, "w", **options) as file:
            for name, values in COLUMNS.items():
                file[name] = values[None] if options else values

    return write


def opened(save):
    def write(path):
        with path.open("wb") as file:
            save(file)

    return write


def openfast(kind):
    """By the layout in OpenFAST's documentation. All but kind 3 pack each value in 16 bits."""
    length = 12 if kind == 4 else 10
    data = struct.pack("<h", kind) + (struct.pack("<h", length) if kind == 4 else b"")
    data += struct.pack("<iidd", 1, 3, *((2.0, 0.0) if kind == 1 else (0.0, 0.5)))
    data += b"" if kind == 3 else struct.pack("<ff", 2.0, 100.0)
    data += struct.pack("<i", 4) + b"test"
    data += "".join(word.ljust(length) for word in ("Time", "Load", "(s)", "(kN)")).encode()
    data += struct.pack("<3i", 0, 1, 2) if kind == 1 else b""
    load = COLUMNS["load"]
    data += (load if kind == 3 else (2 * load + 100).astype("<i2")).tobytes()
    return lambda path: path.write_bytes(data)


WRITERS = {
    "npy": opened(lambda file: np.save(file, FRAME.to_numpy())),
    "npy, big-endian": opened(lambda file: np.save(file, FRAME.to_numpy().astype(">f4"))),
    "npy of records": opened(lambda file: np.save(file, FRAME[["load", "time"]].to_records(False))),
    "npz": opened(lambda file: np.savez_compressed(file, mass=3.0, nodes=np.eye(7), **COLUMNS)),
    "parquet": lambda path: FRAME.set_index("time").to_parquet(path),
    "netcdf 3": netcdf("NETCDF3_CLASSIC"),
    "netcdf 4": netcdf("NETCDF4"),
    "hdf5": hdf5(),
    "mat 4": opened(lambda file: io.savemat(file, COLUMNS, format="4")),
    "mat 5": opened(lambda file: io.savemat(file, {"note": "a test", **COLUMNS})),
    "mat of a matrix": opened(lambda file: io.savemat(file, {"data": FRAME.to_numpy()})),
    "mat 7.3": hdf5(userblock_size=512),
    "json": lambda path: path.write_text(json.dumps(FRAME.to_dict("list"))),
    "json of records": lambda path: FRAME.to_json(path, orient="records"),
    **{f"outb {kind}": openfast(kind) for kind in (1, 2, 3, 4)},
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_table_and_never_a_part_of_it(tmp_path, form):
    WRITERS[form](path := tmp_path / "result")
    data = path.read_bytes()
    assert read_table(path, columns=list(COLUMNS)).to_dict("list") == FRAME.to_dict("list")
    for end in range(len(data) - 1, 0, -max(len(data) // 25, 1)):
        path.write_bytes(data[:end])
        try:
            assert read_table(path, columns=list(COLUMNS)).to_dict("list") == FRAME.to_dict("list")
        except TableError:
            continue
        assert form == "netcdf 3", "Only padding may be lost."


def test_an_array_in_memory():
    sea = Empirical(FRAME.to_numpy(), columns=["time", "load"])
    assert sea.table.to_dict("list") == FRAME.to_dict("list")
    with pytest.raises(TableError, match="2 columns with no names, but 1"):
        read_table(FRAME.to_numpy(), columns=["load"])


def test_a_value_that_was_never_written_is_a_gap(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("load", "f4", "time")[:2] = 1.5
    with pytest.raises(TableError, match="row 3"):
        read_table(tmp_path / "a.nc")


def test_a_pickle_is_not_loaded_and_a_missing_library_is_named(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(TableError, match="pickle"):
        read_table(tmp_path / "a.npy")
    WRITERS["netcdf 4"](tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(TableError, match="`formats` extra"):
        read_table(tmp_path / "a.nc")


@pytest.mark.parametrize(("saved", "fault"), [("", True), ("0", True), ("3", False)])
def test_a_formula_with_no_saved_value(tmp_path, saved, fault):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, "=2*A2"]):
        book.active.append(row)
    book.save(tmp_path / "written.xlsx")
    path = tmp_path / "saved.xlsx"
    with zipfile.ZipFile(tmp_path / "written.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            value = f"</f><v>{saved}</v>".encode()
            part = old.read(name).replace(b"</f><v></v>", value).replace(b"</f><v />", value)
            new.writestr(name, part.replace(b"</f><v/>", value))
    assert list(read_table(path, columns=["a"])["a"]) == [1.5]
    for options in ({}, {"columns": ["b"], "allow_missing": True}):
        if fault:
            with pytest.raises(TableError, match="row 2, column 2 holds a formula"):
                read_table(path, **options)
        else:
            assert list(read_table(path, **options)["b"]) == [3]
