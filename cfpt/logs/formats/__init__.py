"""One module per family of file formats. Each turns bytes into a `Table`."""
