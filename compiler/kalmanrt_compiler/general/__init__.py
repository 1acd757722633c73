"""Tracing torch code that was not written for this compiler: it may write in place, compare, branch and meet NaN.

`tracer` follows each torch operator with `operators` and `linear_algebra`, and `calls` catches what Python does to
tensors before that. `merging` joins the two sides of a branch, and `finite` makes the graph fit for the back ends.
"""
