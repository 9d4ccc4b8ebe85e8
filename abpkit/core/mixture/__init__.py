"""A mixture of Gaussians, and its two exact steps."""
