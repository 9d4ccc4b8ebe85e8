"""One file for each `--model`: the parts that it is put together from."""
