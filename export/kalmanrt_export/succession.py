"""Letting a model resume the saved tracks of the one that it replaces."""

import json

import onnx

from kalmanrt.description import METADATA_KEY, Description
from kalmanrt.errors import KalmanrtError
from kalmanrt.model import Model


def succeeding(content: bytes, earlier: Model) -> bytes:
    """A `.onnx` file that names `earlier`, and the models that that one names."""
    model, theirs = onnx.load_from_string(content), earlier.description
    (entry,) = (own for own in model.metadata_props if own.key == METADATA_KEY)
    ours = Description.from_json(entry.value, "The new model")
    for name in ("states", "observations", "controls", "covariance", "precision", "module"):
        if getattr(ours, name) != getattr(theirs, name) or (name == "module" and ours.module):
            fault = "is made from a module, whose state cannot be set" if name == "module" else f"differs in its {name}"
            raise KalmanrtError(f"--succeeds: {earlier.name} or the new model {fault}.")
    listed = [*ours.succeeds, *theirs.succeeds, (earlier.identity, theirs.state_layout.size)]
    entry.value = json.dumps(json.loads(entry.value) | {"succeeds": [*dict.fromkeys(listed)]})
    return bytes(model.SerializeToString())
