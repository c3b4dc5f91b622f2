"""Read, fit, check and design solar thermal collectors from field logs.

`__init__.pyi` lists the public names. The subpackages are private, except for
`collectorlab.study.chapter.Chapter`.
"""

import sys

import lazy_loader

__version__ = "0.4.0.dev0"

# Each name is imported on first use, so that `collectorlab --help` loads no scientific library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# This runs before a notebook's import of any submodule, which may have moved since its release.
if "ipykernel" in sys.modules:
    from collectorlab.study.kernel import install_import_error_handler

    install_import_error_handler()
