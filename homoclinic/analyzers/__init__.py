"""The generic analyzers, one a file, over the sources and errors that they share."""
