"""The generator, the prior, the observation model and their posterior."""
