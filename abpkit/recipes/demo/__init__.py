"""The built-in examples, which `train` uses when it is given no DATA."""
