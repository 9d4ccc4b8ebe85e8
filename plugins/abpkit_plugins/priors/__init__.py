"""What `--prior` may name."""
