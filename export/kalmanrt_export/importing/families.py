"""Each family's layers, from the authors' names to ours. Every size is read from the weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from kalmanrt_export.importing.contents import Contents
from kalmanrt_export.importing.layers import Layers, UnknownNetworkError

Size = tuple[int, int]  # (states, observations)


@dataclass
class Network:
    """What the layers are. A file may leave several variants open, and a variant several sizes."""

    filter: str
    settings: dict[str, Any]
    variants: dict[str, tuple[dict[str, Any], list[Size]]]  # name → (its further settings, the sizes that fit)
    notes: list[str] = field(default_factory=list)
    known_variant: str | None = None  # the variant, if the name of the saved module tells it
    usual: str | None = None  # the one that such a module most often is


def _recurrent(
    layers: Layers, ours: str, encoder: list[str], gru: str, decoder: list[str], output: str
) -> tuple[int, dict[str, Any], int]:
    """(inputs, shape, outputs) of a `RecurrentNetwork`."""
    before, depth = layers.dense(encoder, f"{ours}.encoder"), layers.depth(gru)
    cells = [layers.cell(gru, f"{ours}.cells.{layer}", layer) for layer in range(depth)]
    after = layers.dense(decoder, f"{ours}.decoder")
    shape = {"encoder": before[1:], "hidden": cells[0][1], "layers": depth, "decoder": after[1:]}
    return (before or cells[0])[0], shape, layers.linear(output, f"{ours}.output")[1]


def _kalmannet1(contents: Contents, layers: Layers) -> Network:
    inputs, shape, outputs = _recurrent(layers, "network", ["KG_l1"], "rnn_GRU", ["KG_l2"], "KG_l3")
    # The weights give m × n and a sum, which can fit two sizes. A whole module also has m itself.
    sizes = [
        (m, outputs // m) for m in range(1, outputs + 1) if outputs % m == 0 and contents.integers.get("m", m) == m
    ]
    variants: dict[str, tuple[dict[str, Any], list[Size]]] = {
        "linear": ({"features": ["F2", "F4"]}, [(m, n) for m, n in sizes if n + m == inputs]),
        "extended": (
            {"features": ["F1", "F3", "F4"], "extended_start": True},
            [(m, n) for m, n in sizes if n + 2 * m == inputs],
        ),
    }
    is_extended = contents.origins.get("", "").split(".")[-2:-1] == ["Extended_KalmanNet_nn"]
    settings = shape | {"encoder": shape["encoder"][0], "decoder": shape["decoder"][0]}
    fitting = {name: variant for name, variant in variants.items() if variant[1]}
    return Network(
        "kalmannet1", settings, fitting, known_variant="extended" if is_extended and "extended" in fitting else None
    )


_FORWARD_LAYERS = {
    "FC1": "state_to_innovation",
    "FC3": "feedback",
    "FC4": "state_update",
    "FC5": "process_encoder",
    "FC6": "state_encoder",
    "FC7": "innovation_encoder",
}
_FORWARD_CELLS = {"GRU_Q": "process_cell", "GRU_Sigma": "state_cell", "GRU_S": "innovation_cell"}
_PRIORS = {"prior_Q": "first_process", "prior_Sigma": "first_state", "prior_S": "first_innovation"}
_BACKWARD_LAYERS = {"FC2_bw": "state_update", "FC3_bw": "process_encoder", "FC4_bw": "state_encoder"}
_BACKWARD_CELLS = {"GRU_Q_bw": "process_cell", "GRU_Sigma_bw": "state_cell"}


def _gain_network(
    layers: Layers, prefix: str, plain: dict[str, str], cells: dict[str, str], head: str
) -> dict[str, list[int]]:
    """[inputs, outputs] for each of our layers. `head` is their decoder and output layer in one."""
    sizes = {ours: layers.dense([f"{theirs}.0"], prefix + ours) for theirs, ours in plain.items()}
    sizes |= {ours: list(layers.cell(theirs, prefix + ours)) for theirs, ours in cells.items()}
    sizes["gain_decoder"] = layers.dense([f"{head}.0"], f"{prefix}gain_decoder")
    layers.linear((layers.members(head) or [head])[-1], f"{prefix}gain_output")
    del sizes["state_update"]  # its width follows from the others
    return sizes


def _kalmannet2(contents: Contents, layers: Layers) -> Network:
    sizes = _gain_network(layers, "", _FORWARD_LAYERS, _FORWARD_CELLS, "FC2")
    size = [(sizes["process_encoder"][0], sizes["innovation_encoder"][0] // 2)]
    network = Network("kalmannet2", {"widths": {name: pair[1] for name, pair in sizes.items()}}, {})
    # The two differ only in their forward code. KalmanNet_TSP swapped F3 and F4 in February 2024, long after its
    # modules had moved into packages, and RTSNet_TSP never did.
    network.variants = {"older": ({"swapped": False}, size), "current": ({"swapped": True}, size)}
    module = contents.origins.get("", "").rpartition(".")[0]
    if module in ("KalmanNet_nn", "RTSNet_nn") or module.startswith("RTSNet."):
        network.known_variant = "older"
    elif module.endswith((".KalmanNet_nn", ".RTSNet_nn")):
        network.usual = "current"
    for theirs, ours in _PRIORS.items():
        if (prior := contents.get(theirs)) is not None:
            layers.weights[ours] = prior.flatten()
    if missing := [name for name, ours in _PRIORS.items() if ours not in layers.weights]:
        network.notes.append(
            f"has no {', '.join(missing)}, from which its GRUs start. The authors' defaults are used: I for prior_Q "
            "and prior_S, 0 for prior_Sigma. If yours differed, save them beside the layers under those names."
        )
    return network


def _rtsnet(contents: Contents, layers: Layers) -> Network:
    network = _kalmannet2(contents, layers)
    sizes = _gain_network(layers, "backward.", _BACKWARD_LAYERS, _BACKWARD_CELLS, "FC1_bw")
    network.filter = "rtsnet"
    network.settings["backward_widths"] = {name: pair[1] for name, pair in sizes.items() if "cell" not in name}
    return network


def _rkn(contents: Contents, layers: Layers) -> Network:
    settings: dict[str, Any] = {"original": True}
    outputs = {}
    for theirs, ours in (("rnn_K", "gain"), ("rnn_cov", "covariance")):
        encoder, decoder = layers.members(f"{theirs}.fc1"), layers.members(f"{theirs}.fc2")
        _, settings[ours], outputs[ours] = _recurrent(
            layers, f"{ours}_network", encoder, f"{theirs}.gru", decoder, f"{theirs}.output_layer"
        )
    m = (math.isqrt(8 * outputs["covariance"] + 1) - 1) // 2
    if m * (m + 1) != 2 * outputs["covariance"] or outputs["gain"] % m:
        raise UnknownNetworkError("its outputs fit no number of states")
    return Network("rkn", settings, {"original": ({}, [(m, outputs["gain"] // m)])})


# Part of a tensor's name → the family that has it. Some hold all the layers of one that we do read.
UNSUPPORTED = {
    r"lstm_(q|sigma|s)_w_ih$": "an Adaptive KalmanNet, whose weights a hypernetwork modulates",
    r"model_encoder\.": "a Latent-KalmanNet, which reads images through an encoder",
    r"GRU_Q(_bw)?_2\.|RTSNet_passes\.": "a two-pass RTSNet",
}
# The same by the saved class, for a file that holds a part of one.
UNSUPPORTED_CLASSES = dict(
    zip((r"\b(hnets|mnets)\.", r"Latent", r"(?i)(2|multi)_?pass"), UNSUPPORTED.values(), strict=True)
)

# A weight that only this family has → (the family, its reader). RTSNet has all of KalmanNet 2's, so it is first.
FAMILIES: dict[str, tuple[str, Callable[[Contents, Layers], Network]]] = {
    "GRU_Q_bw.weight_ih_l0": ("RTSNet", _rtsnet),
    "GRU_Sigma.weight_ih_l0": ("KalmanNet 2", _kalmannet2),
    "KG_l1.weight": ("KalmanNet 1", _kalmannet1),
    "rnn_K.gru.weight_ih_l0": ("Recursive KalmanNet", _rkn),
}
