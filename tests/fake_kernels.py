"""Triton's kernels on the fake device, where each launch is one operation."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from fake_device import FakeDevice, is_remote

from fusiontorch._kernels import dispatch, launching, sweep_triton
from fusiontorch.splitting import _admm_launches, _admm_steps, _edges, _lla


@contextmanager
def with_kernels(interpreted=True):
    """The fake device, whose tensors go to the kernels.

    The interpreter takes minutes for a fit of hundreds of rows. If it is not to be used, ADMM and
    LLA issue all their operations, but the launches do nothing and the CPU supplies the values.
    """
    launch, backend_for = launching.launch, dispatch.backend_for
    fake = FakeDevice()

    def counted(*arguments):
        fake.operations += 1
        if interpreted:
            with _on_the_host():
                launch(*arguments)

    def backend(tensor):
        return sweep_triton if is_remote(tensor) and not _HOST else backend_for(tensor)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(launching, "launch", counted))
        stack.enter_context(mock.patch.object(dispatch, "backend_for", backend))
        if not interpreted:
            stack.enter_context(mock.patch.object(_admm_launches, "Launches", _Shadowed))
            stack.enter_context(mock.patch.object(_lla, "_edge_change", _shadowed_change))
        yield stack.enter_context(fake)


_HOST = []


@contextmanager
def _on_the_host():
    _HOST.append(True)
    try:
        with torch._C.DisableTorchFunction():
            yield
    finally:
        _HOST.pop()


class _Shadowed(_admm_launches.Launches):
    """With no drives, the matrix products change nothing."""

    def __call__(self, count):
        issued, plan = super().__call__(count), self.plan
        with _on_the_host():
            if "on_host" not in vars(self):
                self.on_host = _edges.FusionSweep(plan.problem, 1 / plan.rhos["fusion"])
            with mock.patch.object(plan, "sweep", self.on_host):
                outcome = _admm_steps.torch_steps(plan, self.variables, count)
            readings = outcome.readings()
            issued.beta.copy_(outcome.beta)
        return issued._replace(readings=lambda: issued.readings() and readings)


def _shadowed_change(*arguments, change=_lla._edge_change):
    issued = change(*arguments)
    with _on_the_host():
        return issued.copy_(change(*arguments))
