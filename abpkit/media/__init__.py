"""Files to arrays and back, with a folder for each medium. Nothing here knows a model."""
