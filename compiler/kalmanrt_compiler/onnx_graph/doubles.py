"""The functions that onnxruntime has in float32 alone, from those that it has in float64."""

import math

from kalmanrt_compiler.onnx_graph.scalars import Circuit, Sum, weighted


class DoubleCircuit(Circuit):
    def apply(self, kind: str, *operands: Sum) -> Sum:
        x = operands[0]
        match kind if x.terms else None:
            case "Tan":
                return self.divide(self.apply("Sin", x), self.apply("Cos", x))
            case "Atan":
                # tan(atan(x) − y) = (x cos y − sin y) / (cos y + x sin y), and that angle is its own tangent.
                rough = self.apply("rough Atan", x)
                sin, cos = self.apply("Sin", rough), self.apply("Cos", rough)
                above = weighted([(1, self.multiply(x, cos)), (-1, sin)])
                below = weighted([(1, cos), (1, self.multiply(x, sin))])
                return weighted([(1, rough), (1, self.divide(above, below))])
            case "Erf":
                return self.apply("rough Erf", x)
            case "Asin":
                cos = self.apply("Sqrt", self.multiply(weighted([(-1, x)], 1), weighted([(1, x)], 1)))
                return weighted([(2, self.apply("Atan", self.divide(x, weighted([(1, cos)], 1))))])
            case "Acos":
                return weighted([(-1, self.apply("Asin", x))], math.pi / 2)
            case "Asinh":
                root = self.apply("Sqrt", weighted([(1, self.multiply(x, x))], 1))
                size = self.apply("Log", weighted([(1, self.apply("Abs", x)), (1, root)]))
                return self.multiply(self.apply("Sign", x), size)
        return super().apply(kind, *operands)
