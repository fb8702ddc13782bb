"""From the user's objects to checked data, and back.

Every column travels as floats. `data` checks them, and `encodings` says how to restore the rest.
There is one module for each way to read an argument: `floats`, `typed` and `own_frames`.
"""
