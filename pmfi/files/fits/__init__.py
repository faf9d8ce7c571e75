"""A fit in one netCDF file. Nothing in it is pickled, and loading it evaluates nothing."""

from pmfi.files.fits.netcdf import read, write

__all__ = ["read", "write"]
