"""A denoiser keeps no activations, and trains as if it did."""

import copy
import weakref

import pytest
import torch
from simulation import CUDA, simulated_cuda
from support import photo, psnr, short
from torch import nn

import alsb_torch as alsb
from alsb_torch.priors import network_calls

X = photo(16, 24, 90, 100)
OP = alsb.BlockCS.gaussian(0.3, 8)
QUICK = short(iterations=2)


class Stateful(nn.Module):
    """It has batch statistics, a spectral norm and dropout, and it changes its inputs."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        first = nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 4, 3, padding=1))
        last = nn.Conv2d(4, 1, 3, padding=1)
        self.layers = nn.Sequential(first, nn.BatchNorm2d(4), nn.Tanh(), nn.Dropout(0.2), last)

    def forward(self, images, sigma):
        images -= 0.5
        sigma *= 0.5
        return 0.5 + images - sigma.view(-1, 1, 1, 1) * self.layers(images)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Conv2d(1, 4, 1), nn.Tanh(), nn.Conv2d(4, 1, 1))
        self.register_buffer("share", torch.tensor([0.01]))

    def forward(self, images, sigma):
        return images - self.share * self.layers(images)


def loss_with(denoiser):
    torch.manual_seed(1)
    return (alsb.recover(OP(X), OP, preset=QUICK, denoiser=denoiser) - X).square().sum()


def as_function(module):
    return lambda images, sigma: module(images, sigma)


def gradients_of(module):
    return [weight.grad.cpu() for weight in module.parameters()]


@pytest.mark.parametrize("wrap", [lambda module: module, as_function])
def test_no_activation_outlives_its_call(wrap):
    module = Plain()
    activations = []

    def note(layer, inputs, output):
        activations.append(weakref.ref(output.untyped_storage()))

    module.layers[1].register_forward_hook(note)
    loss = loss_with(wrap(module))
    assert len(activations) == 12 and all(kept() is None for kept in activations)
    loss.backward()
    assert all(gradient.any() for gradient in gradients_of(module))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (Stateful, lambda module: module),
        (Plain, as_function),
        (Plain, torch.jit.script),
        (Plain, lambda module: as_function(torch.jit.script(module))),
    ],
)
def test_gradients_and_state_are_those_of_the_kept_graph(kind, wrap, monkeypatch):
    recomputed, kept = kind(), kind()
    loss = loss_with(wrap(recomputed))
    recomputed.eval()
    loss.backward()
    monkeypatch.setattr(network_calls, "checkpoint", lambda call, *inputs, **_: call(*inputs))
    loss_with(kept).backward()
    torch.testing.assert_close(gradients_of(recomputed), gradients_of(kept))
    torch.testing.assert_close(recomputed.state_dict(), kept.state_dict())
    assert not any(part.training for part in recomputed.modules())


def test_a_buffer_that_needs_a_gradient_gets_that_of_the_kept_graph(monkeypatch):
    recomputed, kept = Plain(), Plain()
    recomputed.share.requires_grad_()
    kept.share.requires_grad_()
    loss_with(recomputed).backward()
    monkeypatch.setattr(network_calls, "checkpoint", lambda call, *inputs, **_: call(*inputs))
    loss_with(kept).backward()
    assert kept.share.grad.any()
    torch.testing.assert_close(recomputed.share.grad, kept.share.grad)


def test_weights_that_were_lent_for_the_call_get_their_gradient():
    model = alsb.ALSB(OP, QUICK, denoiser=Plain())
    other = copy.deepcopy(model)
    other.denoiser.layers[0].weight.data *= 3
    lent = {name: each.detach().requires_grad_() for name, each in other.named_parameters()}
    torch.func.functional_call(model, lent, OP(X)).square().sum().backward()
    other(OP(X)).square().sum().backward()
    torch.testing.assert_close([each.grad for each in lent.values()], gradients_of(other))


def test_after_the_fall_back_a_module_runs_on_the_cpu_and_stays_on_its_gpu():
    def run_out_of_memory(module, inputs):
        if inputs[0].is_cuda:
            raise torch.cuda.OutOfMemoryError

    on_cpu = Plain()
    expected = alsb.recover(OP(X), OP, preset=QUICK, denoiser=on_cpu)
    expected.square().sum().backward()
    with simulated_cuda():
        module = Plain().to(CUDA)
        module.register_forward_pre_hook(run_out_of_memory)
        with pytest.warns(UserWarning, match="moves to the CPU"):
            result = alsb.recover(OP(X).to(CUDA), OP, preset=QUICK, denoiser=module)
        result.square().sum().backward()
        assert result.device == CUDA and psnr(result.cpu(), expected.detach()) > 60
        assert all(each.device == CUDA for each in module.state_dict().values())
        torch.testing.assert_close(gradients_of(module), gradients_of(on_cpu))
