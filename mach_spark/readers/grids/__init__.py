"""Arrays with named dimensions and coordinates, which xarray opens.

table          such arrays as rows, so that every table option applies to them
variables      which of them are the modes and the values
xarray_object  a DataArray or Dataset that a user hands over
netcdf         NetCDF files
zarr_store     Zarr stores, whose chunks `location_store` fetches from any file system
"""
