"""What maps and logs of stations share: the variables and the axes of an xarray data set."""
