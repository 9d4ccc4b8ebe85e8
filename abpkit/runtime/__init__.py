"""Devices, seeds, processes, limits and safe writes."""
