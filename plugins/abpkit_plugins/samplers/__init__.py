"""The samplers that `--sampler` may name."""
