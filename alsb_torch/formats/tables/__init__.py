"""Tables of numbers, as people, spreadsheets and instruments save them.

``text`` and ``xlsx`` cut a file into rows of cells, and ``table`` turns those into a matrix:

1. ``sections`` finds the rows of data, between a preamble and a footer.
2. ``headers`` finds the columns' names above them.
3. ``decimals`` infers the decimal mark and converts the numbers.
4. ``columns`` leaves out labels, notes, times and row numbers.

A row or column is left out only if a named rule says what else it is. Whatever stays in and is not
a number is refused by its line, so a doubtful file gives an error and not a wrong matrix.
"""
