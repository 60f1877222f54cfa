"""Config keys with their defaults and checks (settings.py), and loading config files (loader.py)."""

from jeeg import compat
from jeeg.config.loader import bundled, default_config, flatten, load_config, load_file, override
from jeeg.config.settings import Config

__all__ = ["Config", "bundled", "default_config", "flatten", "load_config", "load_file", "override"]

# Names that have moved since an earlier release, such as `resolve`, can still be imported from here.
__getattr__ = compat.names_of("config")
