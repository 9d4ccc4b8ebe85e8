"""The built-in observation models and priors. They use only `abpkit.plugin`."""
