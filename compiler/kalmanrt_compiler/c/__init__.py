"""An ONNX graph as the statements of a C function."""
