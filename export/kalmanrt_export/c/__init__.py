"""C99 from a model's ONNX graph, and a native library from that C."""
