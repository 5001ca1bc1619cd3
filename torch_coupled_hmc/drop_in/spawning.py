"""Send a kernel to a chain's new process, which inherits nothing from this one."""

import multiprocessing.context
import pickle
from typing import Any

import cloudpickle
import pyro


def is_spawning() -> bool:
    return multiprocessing.context.get_spawning_popen() is not None


def to_parcel(state: dict[str, Any]) -> bytes:
    """With the parameter store. A local function cannot go by name, and goes by value."""
    contents = state, pyro.get_param_store().get_state()
    try:
        return pickle.dumps(contents)
    except (AttributeError, pickle.PicklingError, TypeError):
        return cloudpickle.dumps(contents)


def from_parcel(parcel: bytes) -> dict[str, Any]:
    state, parameters = pickle.loads(parcel)
    pyro.get_param_store().set_state(parameters)
    return state
