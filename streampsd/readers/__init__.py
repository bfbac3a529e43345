"""Read files of samples, as a stream of chunks or as one whole series."""

from streampsd.readers.files import Series, open_files, read_series
from streampsd.readers.recording import Recording

__all__ = ["Recording", "Series", "open_files", "read_series"]
