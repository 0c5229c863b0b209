"""Realign MEG recordings, refine their coregistration, and mend FIF files.

The public names are those of this module and of :mod:`mne_realign.viz`.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
