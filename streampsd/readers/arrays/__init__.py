"""Files of named arrays, such as HDF5, netCDF and .mat: which are channels, and their rates."""
