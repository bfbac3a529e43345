"""Read files of samples, as a stream of chunks or as one whole series.

A module of `formats/` lists a file's channels as `Contents`, and opens one of them as a `Track`
(both in `track.py`). `files.py` chooses the channels, and `recording.py` joins the tracks of
several files into a `Recording`. The formats share the other folders:

    arrays/  named arrays, as in HDF5 or .mat: which are samples, and which rate is whose
    text/    lines of text: the separator, the header, and the numbers and dates in the cells
    tables/  columns from any of these: one track for each channel, with the gaps in its times
    times/   what a heading, a date, a zone or a column of numbers says about time
"""

from streampsd.readers.files import Series, open_files, read_series
from streampsd.readers.recording import Recording

__all__ = ["Recording", "Series", "open_files", "read_series"]
