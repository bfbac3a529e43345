"""Formats that we recognise and do not read, so that none is mistaken for a table of numbers."""

import re
from pathlib import Path

from streampsd.core.encoding import encoding_of

_UNPACK = "; unpack it first"
_EXPORT = "; export the samples as CSV, HDF5 or WAV"
_ONE_A_LINE = ", with several samples to a line; convert it to one sample a line"

# Each regular expression matches the start of a file. The first that matches is reported.
_BINARY = {
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as .xlsx",
    rb"PK\x03\x04": "a zip archive" + _UNPACK,
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file, such as .xls; save it as .xlsx or CSV",
    rb"BZh\d1AY": "compressed with bzip2" + _UNPACK,
    rb"\xfd7zXZ": "compressed with xz" + _UNPACK,
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard" + _UNPACK,
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a 7z, RAR or tar archive" + _UNPACK,
    rb"OggS|ID3[\x02-\x04]|.{4}ftyp": "Ogg, MP3 or MP4 audio; if it is lossless, save it as WAV",
    rb"MS\x03": "miniSEED 3; convert it to miniSEED 2",
    rb"TDSh": "the index of a TDMS file; give the .tdms file itself",
    rb"CDF\x05": "netCDF with 64-bit data (CDF-5); convert it with nccopy -k netCDF-4",
    rb"ARROW1|FEA1": "Arrow or Feather; save it as Parquet",
    rb"\x80[\x02-\x05][\x95c}\](]": "a Python pickle, which could run code" + _EXPORT,
    rb"SQLite format 3": "an SQLite database" + _EXPORT,
    rb"MDF {5}|UnFinMF ": "ASAM MDF" + _EXPORT,
    rb"\x0e\x03\x13\x01": "HDF4; convert it with h4toh5",
    rb"\xcd\xf3\x00\x01|\xcd\xf2\x60\x02": "NASA's Common Data Format (CDF)" + _EXPORT,
    rb"root\0": "a ROOT file" + _EXPORT,
    rb"GRIB": "GRIB" + _EXPORT,
    rb"GDF \d": "GDF; export the samples as EDF",
    rb"ABF[ 2]": "Axon's ABF" + _EXPORT,
    rb"\x89MCAP|#ROSBAG": "a ROS bag" + _EXPORT,
    rb"FORMAT\0+BINARY": "MTS's RPC III" + _EXPORT,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, not samples",
}
_TEXT = {
    r"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    r".*<(\w+:)?FDSNStationXML|(.*\n)? *B050F03 +Station": (
        "an instrument's response, not its samples; use --response"
    ),
    r"\s*-1\s+(15|55|58|151|164)\s+[A-Za-z]": "a universal file (UFF) saved anew; use the original",
    r"%PDF-": "a PDF document, not samples",
    r"\s*<(\?xml|!--|(?i:!doctype|html)|[A-Za-z][\w:]*( [^>\n]*)?>\s*[<\n])": "XML or HTML"
    + _EXPORT,
    r'\s*(\[\s*[\[{\n]|\{\s*\n|\{ *"[^\n]*(\s*\Z|\n\s*\{|[\[{,] *\n))': "JSON" + _EXPORT,
    r"(---\n)?([^\n]*\n){0,20}\w+:\n( *- [^\n]*\n){8}": "YAML" + _EXPORT,
    r"(%[^\n]*\n|\s)*(?i:@relation) ": "Weka's ARFF" + _EXPORT,
    r"%%MatrixMarket": "a Matrix Market file" + _EXPORT,
    r"ply\nformat |# vtk DataFile|(?i:ncols) +\d+\s+(?i:nrows)|P[1-3]\n": (
        "a mesh, a grid or a picture, and no time series"
    ),
    r"(#[^\n]*\n)*~V(?i:ersion)?\b": "a well log (LAS)" + _EXPORT,
    r"\d+ +(1001|1010|1020|2010|2110|2160|2310|3010|4010)\n[A-Za-z]": "NASA Ames" + _EXPORT,
    r"ID;P|TABLE\n0,1\n": "a SYLK or DIF spreadsheet; save it as .xlsx or CSV",
    r"\{\\rtf": "a rich text document; save it as plain text",
    r"# HELP [^\n]*\n# TYPE ": "Prometheus's text format" + _EXPORT,
    r"(\w+(,\w+=[^ ,]+)* \w+=[^ ]+ \d{10,}\n){3}": "InfluxDB's line protocol" + _EXPORT,
    r"NIST_1A\n": "NIST SPHERE audio; save it as WAV",
    r"SIMPLE  = ": "FITS" + _EXPORT,
    r'"TOB[123]"': "Campbell Scientific's binary TOB; convert it to TOA5",
    r"\|CF,": "imc FAMOS" + _EXPORT,
    r":WFMP(RE)?:": "Tektronix's ISF; save the waveform as CSV",
    r"netcdf \S+ \{": "netCDF's text form CDL; convert it with ncgen",
    r"IGOR\s+(X |WAVES)": "Igor Text" + _EXPORT,
    r"##TITLE=": "JCAMP-DX" + _EXPORT,
    r"Title:.*\nPlotname:": "SPICE raw output" + _EXPORT,
    r"\s*\$(date|version|timescale)\b": "a value change dump (VCD)" + _EXPORT,
    r"[^\n]{60}RINEX VERSION": "RINEX" + _EXPORT,
    r"(\$G[A-Z]{4},[^\n]*\n){3}": "NMEA sentences" + _EXPORT,
    r"date [^\n]*\nbase (hex|dec) ": "a CAN bus log; decode its signals to CSV",
    r"Brain ?Vision Data Exchange": "a BrainVision header; export the samples as EDF",
    r"(![^\n]*\n|\s)*(\[Version\][^#]*)?(?i:# *[kmg]?hz +[syzgh] +(db|ma|ri)\b)": (
        "a Touchstone file, which holds a frequency response and no time series"
    ),
    r"([^\n]*\n){0,5}[^\n]*NPTS *[=,][^\n]*DT": "a PEER strong-motion record" + _ONE_A_LINE,
    r"[^\n]*\(Format v\d\d\.\d\d with": "a COSMOS strong-motion record" + _ONE_A_LINE,
    r"(?i:(un)?corrected accelerogram|\d (un)?corrected accelerogram)": (
        "a CSMIP, GeoNet or SMC strong-motion record" + _ONE_A_LINE
    ),
}


def unsupported_format(path: Path, start: bytes, binary: bool) -> str:
    """Return what the file is and what to do about it, or an empty string if it is not listed.

    `start` has its first bytes, and `binary` says whether they hold more than text.
    """
    for signature, description in _BINARY.items():
        if binary and re.match(signature, start, re.DOTALL):
            return description
    text = start.decode(encoding_of(start), "replace").replace("\r\n", "\n")
    for pattern, description in _TEXT.items():
        if re.match(pattern, text, re.DOTALL):
            return description
    return (
        "COMTRADE, whose scale and rate are in its .cfg file" + _EXPORT
        if _is_comtrade(path)
        else ""
    )


def _is_comtrade(path: Path) -> bool:
    """COMTRADE's samples look like any table. Only the configuration file beside them tells."""
    if path.suffix.lower() not in (".dat", ".cfg", ".cff"):
        return False
    for configuration in (path.with_suffix(suffix) for suffix in (".cfg", ".CFG", path.suffix)):
        if configuration.is_file():
            with configuration.open("rb") as file:
                if re.search(rb"(?im)^ *\d+, *\d+A, *\d+D\s*$", file.read(512)):
                    return True
    return False
