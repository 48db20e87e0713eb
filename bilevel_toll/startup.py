"""Savings at start-up that are fit only for a process of our own, since they change global state."""

import gc


def shorten_startup() -> None:
    """Call before Pyomo's models are imported. Together these save about a second."""
    gc.set_threshold(50_000)  # imports and model building make many objects, and little garbage
    from pyomo.common.dependencies import scipy_available

    if hasattr(scipy_available, "_callback"):  # it imports scipy.stats, which SciPy would load anyway if it were used
        scipy_available._callback = None
