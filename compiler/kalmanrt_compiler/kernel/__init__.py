"""A step, run over many rows and back again for its gradient, as C in which each scalar is a vector of tracks.

A step of 15 states has tens of thousands of operations. Written out one by one, they take a compiler many seconds
and overflow the processor's cache for instructions. So the C has one short loop for each kind of operation, and
the step as tables of operands: `fusing` finds the operations, `program` orders them into long runs of one kind,
and `library` compiles and caches the result. `scan` is the way in.
"""
