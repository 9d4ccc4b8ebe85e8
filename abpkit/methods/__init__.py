"""What every kind is built from: the `Kind` and `Method` interfaces, and the network's method."""
