"""The run folder, local or remote. Nothing in it is pickled."""
