"""The built-in plugins, in a folder for each kind. They use only `abpkit.plugin`."""
