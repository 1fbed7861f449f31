"""Choosing the reader for a file, by its content and its suffix."""

import zipfile
from pathlib import Path

import h5py

from .hdf5_files import hdf5_variables
from .matlab_files import matlab_variables
from .numpy_files import npy_variables, npz_variables
from .stored_array import StoredArray, reading
from .text_files import text_variables
from .torch_files import safetensors_variables, torch_variables

_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "MATLAB": (".mat",),
    "HDF5": (".h5", ".hdf5", ".mat"),
    "torch": (".pt", ".pth"),
    "safetensors": (".safetensors",),
}
_STRICT_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")  # any other may hold anything
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".out", ".prn", ".dlm")
_READERS = {
    "npy": npy_variables,
    "npz": npz_variables,
    "MATLAB": matlab_variables,
    "torch": torch_variables,
    "safetensors": safetensors_variables,
    "text": text_variables,
}


def read_variables(path: Path) -> list[StoredArray]:
    """List the variables of a file in any known format. Raise if its suffix belies its content."""
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise ValueError(f"{path} is empty; save or copy it again")
    kind, suffix = _kind(path, head), path.suffix.lower()
    if suffix in _STRICT_SUFFIXES and suffix not in _SUFFIXES[kind]:
        raise ValueError(f"{path} holds {kind} data; rename it to end in {_SUFFIXES[kind][0]}")
    with reading(path):
        if kind == "HDF5":
            return hdf5_variables(path, matlab=head.startswith(b"MATLAB"))
        return _READERS[kind](path)


def _kind(path: Path, head: bytes) -> str:
    """Return the name of a file's format, from its first bytes, `head`, and its suffix."""
    suffix = path.suffix.lower()
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        with reading(path), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise ValueError(f"{path} is a spreadsheet's own file; export each link as CSV")
        return "torch" if any(name.endswith("/data.pkl") for name in names) else "npz"
    if head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):  # past any user block
        return "HDF5"
    if head.startswith(b"MATLAB 5") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB"
    if head[8:10] == b'{"' and head[7] == 0:
        return "safetensors"
    if head.startswith(b"\x80") and suffix in _SUFFIXES["torch"]:  # from before torch 1.6
        return "torch"
    if suffix in (".yaml", ".yml"):
        raise ValueError(
            f"{path} describes a site, and holds no channels; give it alone, or in Python draw "
            "them with load_deployment(path).sample(count)"
        )
    if suffix in _TEXT_SUFFIXES and b"# name: " not in head:  # that is Octave's own text format
        return "text"
    raise ValueError(
        f"{path} is not a MATLAB, NumPy, HDF5 or torch file, nor one matrix in a .csv or .txt; "
        "save it with numpy.savez, or with save('-v7', ...) in MATLAB or Octave"
    )
