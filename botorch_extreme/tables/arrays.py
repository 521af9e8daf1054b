"""Files of arrays: NumPy, Parquet, NetCDF, HDF5, MATLAB, OpenFAST and JSON.

A format is recognised by its content, since solvers name their files as they please. Each is read
by its own library, and nothing in a file is ever run as code.
"""

from __future__ import annotations

import io
import json
import re
import struct
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_extreme.tables import limits
from botorch_extreme.tables.limits import TableError
from botorch_extreme.tables.names import match

Arrays = dict[str, np.ndarray]
UNNAMED = ""  # the name of a file's only array, if the file gives it none

_HDF5 = b"\x89HDF\r\n\x1a\n"
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\{\s*"|\[\s*(?:[\[{]|-?\d[\d.eE+-]*\s*(?:,|\]\s*$)))')
_MATLAB_HEADER_BYTES = 512  # a MATLAB 7.3 file is HDF5 after these


def read_arrays(data: bytes) -> Arrays | None:
    """Return a file's arrays by name, with any coordinate first. None if it is no such file."""
    if (found := _format_of(data)) is None:
        return None
    kind, reader = found
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the libraries remark on what they skip
            return reader(data)
    except TableError:
        raise
    except ImportError as error:
        raise TableError(
            f"reading {kind} needs {error.name or 'a further library'}. Install the `formats` "
            'extra: pip install ".[formats]", in a clone of botorch_extreme.'
        ) from None
    except Exception as error:  # each library has errors of its own
        raise TableError(
            f"the file is {kind}, but is cut short or damaged ({str(error)[:200]}). Write it again."
        ) from error


def as_frame(arrays: Arrays, names: Sequence[str]) -> pd.DataFrame:
    """Return equally long arrays as columns: those as long as the `names`, or else as most are.

    A matrix gives a column for each of its own, called ``name_1``, ``name_2``, and so on. If it is
    the only array, its columns have no headings.
    """
    tables = {name: np.atleast_1d(a.squeeze()) for name, a in arrays.items()}
    if len(arrays) == 1:
        ((name, only),) = arrays.items()
        if only.ndim == 2 and (name == UNNAMED or tables[name].ndim == 2):
            tables = {UNNAMED: only}
    columns: list[tuple[str, np.ndarray]] = []
    for name, table in tables.items():
        if table.ndim == 1:
            columns.append((name, table))
        elif table.ndim == 2 and (table.shape[1] <= limits.MAX_COLUMNS or name == UNNAMED):
            limits.check_shape(*table.shape)
            for j, column in enumerate(table.T, start=1):
                columns.append((f"{name}_{j}" if name else UNNAMED, column))
    if not columns:
        raise TableError("it holds no array of one or two dimensions. Save the table as one.")
    wanted = [columns[i] for i in match(names, [name for name, _ in columns]).values()]
    lengths = Counter(len(column) for _, column in wanted or columns)
    if wanted and len(lengths) > 1:
        sizes = ", ".join(f"{name} has {len(column)}" for name, column in wanted)
        raise TableError(f"the arrays differ in length ({sizes}). Give each a value for every row.")
    length = max(lengths, key=lambda rows: (rows > 1, lengths[rows], rows))
    columns = [(name, column) for name, column in columns if len(column) == length]
    frame = pd.DataFrame({j: column for j, (_, column) in enumerate(columns)})
    return frame.set_axis([name for name, _ in columns], axis=1).set_axis(range(1, length + 1))


def named(name: str, array: Any) -> Arrays:
    """Return an array under its name, or each field of a structured one. A masked value is NaN."""
    if np.ma.is_masked(array):
        array = array.astype(float).filled(np.nan)
    array = np.asarray(array)
    if array.dtype.names:
        fields = (named(f"{name}.{field}".lstrip("."), array[field]) for field in array.dtype.names)
        return {key: values for each in fields for key, values in each.items()}
    return {name: array.astype(array.dtype.newbyteorder("="), copy=False)}


def _format_of(data: bytes) -> tuple[str, Callable[[bytes], Arrays]] | None:
    if data.startswith(b"\x93NUMPY"):
        return "a NumPy array", _numpy
    if data.startswith(b"PK\x03\x04") and b".npy" in data[30:300]:
        return "a NumPy archive", _numpy_archive
    if data.startswith(b"PAR1") and b"\x15" in data[4:8]:
        return "Parquet", _parquet
    if data[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or data.startswith(_HDF5):
        return "NetCDF or HDF5", _netcdf
    if data.startswith(_HDF5, _MATLAB_HEADER_BYTES):
        return "a MATLAB 7.3 file", _matlab_hdf5
    if data.startswith(b"MATLAB") and b"MAT-file" in data[:20]:
        return "a MATLAB file", _matlab
    if data[:2] in (b"\x01\0", b"\x02\0", b"\x03\0", b"\x04\0"):
        return "OpenFAST's binary output", _openfast
    if data[:4] == b"\0\0\0\0" and any(data[4:12]):
        return "a MATLAB 4 file", _matlab
    if _JSON.match(data):
        return "JSON", _json
    return None


def _check_unpacked(size: int) -> None:
    if size > limits.MAX_BYTES:
        raise TableError(
            f"its arrays unpack to more than the limit of {limits.MAX_BYTES // 10**6} MB. "
            "Save only those that you need."
        )


def _numpy(data: bytes) -> Arrays:
    return named(UNNAMED, np.load(io.BytesIO(data), allow_pickle=False))


def _numpy_archive(data: bytes) -> Arrays:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return _flattened(archive)


def _parquet(data: bytes) -> Arrays:
    from pyarrow import parquet

    with parquet.ParquetFile(io.BytesIO(data)) as file:
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    if any(frame.index.names):
        frame = frame.reset_index()
    return {
        str(name): column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "iuf"
        else column.to_numpy()
        for name, column in frame.items()
    }


def _netcdf(data: bytes) -> Arrays:
    import netCDF4

    def variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name in sorted(group.variables, key=lambda name: name not in group.dimensions):
            yield prefix + name, group.variables[name]
        for name, inner in group.groups.items():
            yield from variables(inner, f"{prefix}{name}.")

    # From memory the library refuses a file that is cut short. From a disk it would read zeros.
    with netCDF4.Dataset("table", memory=data) as file:
        found = dict(variables(file, ""))
        _check_unpacked(8 * sum(int(variable.size) for variable in found.values()))
        return _flattened({name: variable[...] for name, variable in found.items()})


def _matlab(data: bytes) -> Arrays:
    from scipy.io import loadmat

    content = loadmat(io.BytesIO(data), simplify_cells=True)
    return _flattened({name: each for name, each in content.items() if not name.startswith("__")})


def _matlab_hdf5(data: bytes) -> Arrays:
    import h5py

    found = {}

    def keep(name: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf"
        # MATLAB stores text as integers, and an empty array as its dimensions.
        if numeric and not {"MATLAB_int_decode", "MATLAB_empty"} & set(item.attrs):
            found[name.replace("/", ".")] = item

    with h5py.File(io.BytesIO(data), "r") as file:
        file.visititems(keep)
        _check_unpacked(sum(item.nbytes for item in found.values()))
        return _flattened({name: item[()].T.squeeze() for name, item in found.items()})


def _openfast(data: bytes) -> Arrays:
    from openfast_io.FAST_output_reader import load_binary_output

    # The library would believe any sizes in the header, and fill the memory.
    start = 4 if data[0] == 4 else 2  # the first byte is the version of the format
    channels, steps = struct.unpack_from("<ii", data, start)
    if min(channels, steps) < 1 or 2 * channels * steps > len(data):
        raise ValueError(f"its header promises {steps} steps of {channels} channels")
    # Skip those two counts, two doubles for the time and, but in version 3, each channel's scaling.
    description = start + 24 + (0 if data[0] == 3 else 8 * channels)
    if not 0 <= struct.unpack_from("<i", data, description)[0] < len(data):
        raise ValueError("its description is longer than the file")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.outb")).write_bytes(data)
        table, about, _ = load_binary_output(str(path))
    return dict(zip(about["attribute_names"], table.T, strict=True))


def _json(data: bytes) -> Arrays:
    try:
        content = json.loads(data)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        content = [json.loads(line) for line in data.splitlines() if line.strip()]  # JSON Lines
    return _flattened({UNNAMED: content})


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> Arrays:
    """Return the arrays in nested mappings, under names such as ``results.force``."""
    arrays: Arrays = {}
    for key, value in tree.items():
        name = f"{prefix}.{key}" if prefix else key
        if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            fields = dict.fromkeys(field for row in value for field in row)
            value = {field: [row.get(field) for row in value] for field in fields}
        if isinstance(value, Mapping):
            arrays |= _flattened(value, name)
        elif isinstance(value, list):
            arrays[name] = _of_list(value)
        else:
            arrays |= named(name, value)
    return arrays


def _of_list(values: list[Any]) -> np.ndarray:
    """Return a list as numbers, with NaN for null, or else as the objects that it holds."""
    objects = np.array(values, dtype=object)
    if all(each is None or type(each) in (int, float) for each in objects.flat):
        return objects.astype(float)
    return objects
