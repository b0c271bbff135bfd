"""State estimation for unbalanced feeders and meshed transmission grids."""

from importlib import import_module
from typing import TYPE_CHECKING

from gridlens import _old_pickles
from gridlens._version import __version__ as __version__

_old_pickles.install()

# The public names are listed in _api, which loads when the first is used. NumPy, SciPy and pandas
# take a while to import, and the command line must be ready for Ctrl-C before they start.
if TYPE_CHECKING:
    from gridlens._api import *  # noqa: F403
else:

    def __getattr__(name):
        # These load alone, so that what _api imports may import them.
        if name in ("cases", "plans", "profiles"):
            return import_module(f"gridlens.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module("gridlens._api")
            if hasattr(api, name):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'gridlens' has no attribute '{name}'")

    def __dir__():
        return [*__getattr__("__all__"), "__version__"]
