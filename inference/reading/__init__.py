"""Reads files, arrays and data frames as `Periods`. `read.py` is the entry point.

A column's role is what it holds, such as "busy", "start" or "state". A table's shape is the kind of
data in its rows, such as lengths, intervals or a trace. A kind of period is "busy", "idle" or
"cycle". To refuse an input is to raise `InputError`. A note is a sentence for the user on how the
data was read. Good times are the intervals in which a FITS file says that the instrument observed.
"""
