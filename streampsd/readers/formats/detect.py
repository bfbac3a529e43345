"""Recognise a file's format from its first bytes. Its name is only a last resort."""

import re
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.readers.formats import seismic
from streampsd.readers.formats.unsupported import unsupported_format
from streampsd.readers.text.lines import first_bytes, is_binary, is_gzipped

SIGNATURES = {
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    "gwf": rb"IGWD\0",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04.{26}[^\0]{1,255}?\.npy",
    "mat": rb"MATLAB 5\.0 MAT-file",
    "wav": rb"(RIFF|RF64|BW64).{4}WAVE",
    "audio": rb"(ID3.*)?fLaC|FORM.{4}AIF[FC]|caff\0|riff\x2e\x91|RIFX.{4}WAVE|\.snd\0",
    "netcdf3": rb"CDF[\x01\x02]",
    "tdms": rb"TDSm",
    "parquet": rb"PAR1",
    "edf": rb"(0 {7}|\xffBIOSEMI)[^\n]{160}[^\n]{8}[ \d]\d\D[ \d]\d\D[ \d]\d *\d{3,7} ",
    "uff": rb"(\s*-1 *\r?\n {2,5}\d{2,4}|.* {4}-1 *\r?\n {4}58)(?=[bB \r\n]).*[A-Za-z]",
    "xlsx": rb"PK\x03\x04.{26}(\[Content_Types\]\.xml|_rels/|docProps/|xl/)",
}
"""For each module of this folder, a regular expression that matches the start of its files."""

_SIGNATURE_BYTES = 4096


def format_of(path: Path) -> str:
    """Return the name of the module that reads this file. Raises InputError if there is none."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the files in it")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the data to a file first")
    try:
        start = first_bytes(path, _SIGNATURE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    if not start:
        raise InputError(f"{path} is empty")
    module = _module_for(path, start)
    if module != "text" and is_gzipped(path):
        raise InputError(f"{path} is gzipped and not text; unpack it first")
    return module


def _module_for(path: Path, start: bytes) -> str:
    for module, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return module
    binary = is_binary(start)
    if description := unsupported_format(path, start, binary):
        raise InputError(f"{path} is {description}")
    if binary and path.suffix.lower() == ".mat":
        return "mat"  # MATLAB's version 4 has no signature.
    if seismic.obspy_format(path, start):
        return "seismic"
    if binary or path.suffix.lower() in (".hdf5", ".h5", ".gwf", ".npy", ".wav"):
        raise InputError(
            f"{path} is not in a format that streampsd reads; save it as CSV, WAV or HDF5. "
            "ObsPy's waveform formats need pip install 'streampsd[seismic]'"
        )
    return "text"
