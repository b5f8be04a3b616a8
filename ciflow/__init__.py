"""AC power flow by current injection, for pandapower and PYPOWER."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"
