"""``python -m torch_coupled_hmc`` prints what a bug report needs."""

from .versions import show_versions

if __name__ == "__main__":
    show_versions()
