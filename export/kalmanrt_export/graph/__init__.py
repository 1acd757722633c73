"""From a torch function to a short ONNX graph.

An ONNX engine's time for a step goes by its count of nodes, hardly by their size. So the function is
traced down to scalars for one track (`tracing`, `scalars`), which drops every reshape, every known zero
and all that is unused. The scalars that can be computed together are grouped (`grouping`), and each
group becomes one element-wise node whose operands come from matrix products (`vectors`, `emitting`).
"""
