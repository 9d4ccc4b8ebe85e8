"""What `--obs` may name: sensors and likelihoods."""
