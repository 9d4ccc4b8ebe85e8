"""The file formats that DATA and results may have."""
