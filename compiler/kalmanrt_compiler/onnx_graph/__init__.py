"""From a traced graph to a short ONNX graph.

An ONNX engine's time for a step goes by its count of nodes, hardly by their size. So all that is linear is
folded into weighted sums (`lowering`, `scalars`). The scalars that can be computed together are grouped
(`grouping`), and each group becomes one element-wise node whose operands come from matrix products
(`vectors`, `emitting`).
"""
