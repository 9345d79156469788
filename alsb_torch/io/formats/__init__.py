"""One module a file format. Each turns bytes into named :class:`~.variables.Variable`s."""
