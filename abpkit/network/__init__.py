"""The method of the kinds whose generator is a network."""
