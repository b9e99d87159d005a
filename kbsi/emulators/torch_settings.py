"""Keeping torch's global settings, which belong to the user, out of kbsi's numbers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext


@contextmanager
def standard_settings() -> Iterator[None]:
    """Runs torch on one CPU thread, with gradients and at full precision, and then restores it.

    The order of a threaded sum depends on the number of cores, and a chain or an optimum would follow it.
    Enter this before any other limit on threads, which would hide the user's number.
    """
    import torch

    threads = torch.get_num_threads()
    onednn = torch.backends.mkldnn.enabled
    torch.set_num_threads(1)
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]  # it may multiply in half precision
    try:
        # Naming a device slows every operation, so that is done only where the user has named another.
        device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
        with device, torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.mkldnn.enabled = onednn
