"""The public functions: one for each command. `abpkit` itself lists them."""
