"""Each instrument: how its files are read, its readings solved and its results written."""
