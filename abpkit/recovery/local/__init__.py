"""The local level of the model: a prior over small patches, at the data's own size."""
