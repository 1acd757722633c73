import json
import os
import pickle
import random
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from kalmanrt import KalmanrtError, Model
from kalmanrt_export.sources import open_checkpoint, open_research
from kalmanrt_models.systems.system import load_system
from tests import research_networks as research
from tests.research_networks import KalmanNet1, KalmanNet2, RknNetwork, RtsNet, save_as
from tests.systems import CART, SHARED, needs_shared, read_columns

WITH_SYSTEM = ["--system", "system.toml"]


@pytest.fixture(autouse=True)
def _files(kalmanrt):
    torch.manual_seed(0)
    Path("system.toml").write_text(research.SYSTEM)
    np.savetxt("log.csv", research.SEEN, delimiter=",", header="y1,y2", comments="")


def assert_gives(printed, expected):
    columns = read_columns(printed)
    found = np.column_stack([columns[name] for name in ("x1", "x2", "x3")])
    np.testing.assert_allclose(found, torch.stack(list(expected)).detach(), atol=1e-4)


def assert_imports(kalmanrt, expected, *options):
    exported = kalmanrt("export", "net.pt", *options, "-o", "net.onnx")
    assert_gives(kalmanrt("run", "net.onnx", "log.csv").out, expected)
    return exported.err


def refusal(kalmanrt, *options):
    """One line, and for an unknown network the five that export it from its code."""
    error = kalmanrt("export", "net.pt", *options, "-o", "net.onnx", status=1).err
    assert (
        error.count("\n") == (7 if "kalmanrt.export_module(" in error else 1)
        and "net.pt" in error
        and not Path("net.onnx").exists()
    )
    return error


@pytest.mark.parametrize(("extended", "layers"), [(False, 1), (False, 3), (True, 2)])
def test_kalmannet1(kalmanrt, extended, layers):
    network = KalmanNet1(extended, layers)
    save_as(network, "Extended_KalmanNet_nn" if extended else "KalmanNet_nn", "net.pt")
    assert "Give --system with a system file of 3 states and 2 observations" in refusal(kalmanrt)
    assert_imports(kalmanrt, network.expected(), *WITH_SYSTEM)
    assert list(read_columns(kalmanrt("run", "net.onnx", "log.csv").out)) == ["x1", "x2", "x3"]


@pytest.mark.parametrize("is_archive", [True, False])
def test_f_and_h_in_the_file_need_no_system_and_start_at_zero(kalmanrt, is_archive):
    network = KalmanNet1(False, 1)
    network.F, network.H = research.F.T.contiguous().T, research.H.double()
    save_as(network, "KalmanNet_nn", "net.pt", _use_new_zipfile_serialization=is_archive)
    assert_imports(kalmanrt, network.expected(torch.zeros(3)))


@pytest.mark.parametrize(
    ("module", "swapped"), [("KalmanNet_nn", False), ("RTSNet.KalmanNet_nn", False), ("KNet.KalmanNet_nn", True)]
)
def test_kalmannet2_with_its_saved_model_start_and_priors(kalmanrt, module, swapped):
    network = KalmanNet2(swapped)
    network.prior_Q, network.prior_Sigma, network.prior_S = torch.rand(3, 3), torch.rand(3, 3), torch.rand(2, 2)
    save_as(network, module, "net.pt")
    assert_imports(kalmanrt, network.expected())
    facts = json.loads(kalmanrt("inspect", "net.pt", "--json").out)
    assert (facts["filter"], facts["variant"]) == ("kalmannet2", "older or current" if swapped else "older")
    assert facts["weights"] == sum(parameter.numel() for parameter in network.parameters())


def test_rtsnet_filters_and_smooths(kalmanrt):
    network = RtsNet(False)
    save_as(network, "RTSNet_nn", "net.pt")
    assert_imports(kalmanrt, network.expected())
    assert_gives(kalmanrt("smooth", "net.pt", "log.csv").out, network.smoothed())


@pytest.mark.parametrize("form", [lambda part: part, nn.Module.state_dict])
def test_a_deep_rkn(kalmanrt, form):
    gain = RknNetwork(6)
    torch.save({"rnn_K": form(gain), "rnn_cov": form(RknNetwork(6))}, "net.pt")
    assert_imports(kalmanrt, gain.expected(), *WITH_SYSTEM)


def lightning(weights):
    return {"epoch": 3, "hyper_parameters": Path("x"), "state_dict": {f"model.{k}": v for k, v in weights.items()}}


@pytest.mark.parametrize(
    "save", [torch.save, lambda weights, path: torch.save(lightning(weights), path), safetensors.torch.save_file]
)
def test_a_state_dict_asks_for_what_it_cannot_tell(kalmanrt, save):
    network = KalmanNet1(True, 2)
    save(network.state_dict(), "net.pt")
    assert_imports(kalmanrt, network.expected(), *WITH_SYSTEM)
    Path("net.onnx").unlink()
    network = KalmanNet2(True)
    save(network.state_dict(), "net.pt")
    assert "older or current" in kalmanrt("inspect", "net.pt").out
    assert "--variant older" in refusal(kalmanrt, *WITH_SYSTEM)
    assert "no prior_Q" in assert_imports(kalmanrt, network.expected(), *WITH_SYSTEM, "--variant", "current")


def test_a_module_of_unknown_origin_asks_for_its_variant_and_a_given_one_always_wins(kalmanrt):
    save_as(KalmanNet2(True), "my_fork", "net.pt")
    assert "--variant current" in refusal(kalmanrt)
    save_as(network := KalmanNet2(True), "KalmanNet_nn", "net.pt")
    assert_imports(kalmanrt, network.expected(), "--variant", "current")


def write_expected(estimates, digits=9):
    np.savetxt("mine.csv", torch.stack(list(estimates)).detach(), f"%.{digits}f", ",", header="x1,x2,x3", comments="")
    return "--expect", "mine.csv", "--log", "log.csv"


@pytest.mark.parametrize(("swapped", "digits"), [(False, 9), (True, 4)])
def test_the_users_own_estimates_settle_the_variant(kalmanrt, swapped, digits):
    save_as(network := KalmanNet2(swapped), "KalmanNet_nn", "net.pt")
    said = assert_imports(kalmanrt, network.expected(), *write_expected(network.expected(), digits))
    assert f"the {'current' if swapped else 'older'} variant. It agrees with mine.csv on 15 rows" in said


def test_a_changed_forward_pass_writes_nothing(kalmanrt, monkeypatch):
    save_as(network := KalmanNet2(False), "KalmanNet_nn", "net.pt")
    monkeypatch.setattr(research, "unit", lambda vector: vector)
    assert "does not give the estimates in mine.csv" in refusal(kalmanrt, *write_expected(network.expected()))


def test_a_filter_that_diverges_is_warned_of(kalmanrt):
    network = KalmanNet2(False)
    network.FC2[-1].bias.data.fill_(-1)
    save_as(network, "KalmanNet_nn", "net.pt")
    said = kalmanrt("export", "net.pt", "-o", "net.onnx").err
    assert "diverges on 128 tracks" in said and "agrees" not in said


def test_a_control_matrix_is_used_or_refused(kalmanrt):
    network = KalmanNet1(False, 1)
    network.F, network.H, network.G = research.F, research.H, torch.tensor([[0.5], [0.0], [2.0]])
    save_as(network, "KalmanNet_nn", "net.pt")
    assert "control matrix G" in refusal(kalmanrt, *WITH_SYSTEM)
    kalmanrt("export", "net.pt", "-o", "net.onnx")
    assert Model.load("net.onnx").track().step({"u1": 3}).mean.tolist() == [1.5, 0, 6]


@pytest.mark.parametrize(
    ("layer", "family"),
    [("lstm_q_w_ih", "Adaptive KalmanNet"), ("model_encoder.0.weight", "Latent"), ("GRU_Q_2.weight_ih_l0", "two-pass")],
)
def test_a_family_that_is_not_supported_is_named(kalmanrt, layer, family):
    torch.save(RtsNet(False).state_dict() | {layer: torch.ones(2, 2)}, "net.pt")
    assert family in refusal(kalmanrt, *WITH_SYSTEM)


class Trap:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


def test_reading_a_checkpoint_runs_none_of_it_and_imports_nothing(kalmanrt, monkeypatch):
    Path("lure.py").write_text("open('imported', 'w')")
    monkeypatch.syspath_prepend(Path.cwd())
    network = KalmanNet2(False)
    network.traps = [Trap(os.mkdir, ("made",)), Trap(eval, ("open('evaluated', 'w')",))]
    save_as(network, "lure.KalmanNet_nn", "net.pt")
    network.swapped = True
    assert_imports(kalmanrt, network.expected())
    Path("net.onnx").unlink()
    Path("net.pt").write_bytes(pickle.dumps(network.traps))
    refusal(kalmanrt)
    marks = [Path(name) for name in ("imported", "made", "evaluated")]
    assert not any(map(Path.exists, marks)) and "lure" not in sys.modules
    pickle.loads(Path("net.pt").read_bytes())[1].close()  # the traps do work
    assert marks[1].exists() and marks[2].exists()


@pytest.mark.parametrize(
    ("name", "layer", "expected"),
    [
        ("norm", nn.LayerNorm(3), "also has a layer norm.weight"),
        ("KG_relu1", nn.Tanh(), "KG_relu1 is a Tanh"),
        ("KG_relu1", nn.Identity(), "ReLU layers"),
        ("rnn_GRU", nn.LSTM(11, 7), "is (28,), not (21,)"),
        ("KG_l1", nn.Linear(40, 11), "sets of features"),
        ("KG_l3", None, "no matrix KG_l3.weight"),
        ("KG_l1", None, "not a KalmanNet, RTSNet"),
    ],
)
def test_an_unknown_network_is_refused(kalmanrt, name, layer, expected):
    network = KalmanNet1(False, 1)
    setattr(network, name, layer)
    torch.save(network.state_dict() if isinstance(layer, nn.LSTM) else network, "net.pt")
    error = refusal(kalmanrt, *WITH_SYSTEM)
    assert "unknown network" in error and expected in error


def test_other_sizes_several_networks_and_diverged_weights_are_refused(kalmanrt):
    network = KalmanNet2(False).requires_grad_(False)
    save_as(network, "KalmanNet_nn", "net.pt")
    Path("cart.toml").write_text(CART)
    assert "3 states and 2 observations, but cart.toml has 2 states" in refusal(kalmanrt, "--system", "cart.toml")
    network.FC1[0].bias[0] = torch.nan
    save_as(network, "KalmanNet_nn", "net.pt")
    assert "not finite" in refusal(kalmanrt)
    torch.save({"model": network.state_dict(), "average": network.state_dict()}, "net.pt")
    assert "'model' and 'average'" in refusal(kalmanrt)


@pytest.mark.parametrize("is_archive", [True, False])
@pytest.mark.parametrize("length", [0, 1, 300, -20])
def test_a_cut_off_file_is_refused(kalmanrt, is_archive, length):
    save_as(KalmanNet2(False), "KalmanNet_nn", "net.pt", _use_new_zipfile_serialization=is_archive)
    Path("net.pt").write_bytes(Path("net.pt").read_bytes()[:length])
    assert "cut off" in refusal(kalmanrt)


def test_a_damaged_pickle_imports_or_gets_a_message():
    save_as(KalmanNet2(False), "KalmanNet_nn", "net.pt")
    with zipfile.ZipFile("net.pt") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    chance, refused = random.Random(0), 0
    for _ in range(300):
        damaged = bytearray(entries["net/data.pkl"])
        damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        with zipfile.ZipFile("net.pt", "w") as archive:
            for name, content in (entries | {"net/data.pkl": bytes(damaged)}).items():
                archive.writestr(name, content)
        try:
            assert open_checkpoint(Path("net.pt"), None, None, print).filter.system.m == 3
        except KalmanrtError:
            refused += 1
    assert refused > 100


PUBLISHED = ["kalmannet1-linear", "kalmannet1-lorenz", "kalmannet2-cv", "kalmannet2-lorenz", "rkn-bimodal"]


@needs_shared
@pytest.mark.parametrize("name", [*PUBLISHED, "rtsnet-linear", "rtsnet-lorenz", "rtsnet-packaged"])
def test_the_authors_checkpoints_give_the_authors_outputs(kalmanrt, name):
    folder = SHARED.parent / "cases" / name if "packaged" in name else SHARED / "checkpoints" / name
    expected = read_columns((folder / "expected.csv").read_text())
    del expected["step"]
    is_linear = name.endswith(("linear", "cv"))
    for options in [["--system", folder / "system.toml"], *[[]] * is_linear]:
        kalmanrt("export", folder / "checkpoint.pt", *options, "-o", "net.onnx")
        found = read_columns(kalmanrt("run", "net.onnx", folder / "log.csv", *["--covariance"] * ("rkn" in name)).out)
        if "rtsnet" in name:
            smoothed = read_columns(kalmanrt("smooth", folder / "checkpoint.pt", folder / "log.csv", *options).out)
            found |= {f"smoothed_{key}": column for key, column in smoothed.items()}
        for key, column in expected.items():
            np.testing.assert_allclose(found[key], column, rtol=0, atol=1e-3)


@needs_shared
def test_simulated_tracks_tell_the_variant_of_trained_weights():
    folder, said = SHARED / "checkpoints" / "rtsnet-lorenz", []
    unnamed = open_research(folder / "checkpoint.pt")
    unnamed._network.known_variant = None
    unnamed.to_checkpoint(load_system(folder / "system.toml"), None, said.append)
    assert len(said) == 1 and "so older was chosen" in said[0]
