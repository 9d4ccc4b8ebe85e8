"""Where test rasters lie. It is apart from `helpers`, which must load without rasterio."""

from rasterio import Affine

PLACE = {"crs": "EPSG:32633", "transform": Affine(30, 0, 500_000, 0, -30, 4_000_000)}
