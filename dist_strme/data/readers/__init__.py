"""One module for each file format, and the access to files and text that they share."""
