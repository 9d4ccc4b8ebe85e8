"""Series of maps, as the CF conventions describe them."""
