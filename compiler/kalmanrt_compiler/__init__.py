"""A traced function, its derivative, and its forms as ONNX, as C for a device, and as a kernel for training.

It knows no filter and no system. `tracer` makes a `graph`, `derivative` makes a graph of a graph, and each of
`onnx_graph`, `c` and `kernel` renders one.
"""
