"""Files of samples, as a stream of chunks or as one whole series."""

from streampsd.feeds.files.recording import Recording, open_files
from streampsd.feeds.files.series import Series, read_series

__all__ = ["Recording", "Series", "open_files", "read_series"]
