"""Reading arrays, MNE containers, loaders and files, and writing files."""
