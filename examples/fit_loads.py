"""Fit the loads of a grid to measured voltages, with PyTorch's autograd through the power flow.

PyTorch is no dependency of ciflow; install it to run this.
"""

import numpy as np
import pandapower.networks
import torch

import ciflow

net = pandapower.networks.case33bw()
grid = ciflow.load(net)


class Voltages(torch.autograd.Function):
    """From the loads' MW [step, load] to the voltage magnitudes [step, bus]."""

    @staticmethod
    def forward(context, load_p):
        context.series = ciflow.solve_series(grid, load_p=load_p.detach().numpy(), progress=False)
        return torch.from_numpy(np.abs(context.series.voltage))

    @staticmethod
    def backward(context, weights):
        gradient = context.series.gradient({("bus", "vm_pu"): weights.numpy()})
        return torch.from_numpy(gradient["load_p"])


# Each load follows its own known curve through a day, but its size is unknown.
torch.manual_seed(0)
curves = 0.5 + torch.rand(24, len(net.load), dtype=torch.float64)
true_mw = torch.tensor(net.load["p_mw"].to_numpy())
measured = Voltages.apply(curves * true_mw)

mw = torch.full_like(true_mw, 0.1, requires_grad=True)
optimiser = torch.optim.LBFGS([mw], max_iter=400, line_search_fn="strong_wolfe")


def squared_error():
    optimiser.zero_grad()
    error = (1000 * (Voltages.apply(curves * mw) - measured)).square().sum()
    error.backward()
    return error


print(f"largest error before the fit: {1000 * (mw - true_mw).abs().max():.1f} kW")
optimiser.step(squared_error)
print(f"largest error after the fit:  {1000 * (mw - true_mw).abs().max():.1f} kW")
