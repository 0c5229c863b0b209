"""Sphinx configuration. The site builds offline."""

import argparse
import sys
import textwrap
from pathlib import Path

import mne_realign
from mne_realign.commands._main import make_parser

sys.path.insert(0, str(Path(__file__).parent))

project = "mne_realign"
author = "The mne_realign developers"
project_copyright = "2026, the mne_realign developers"
release = mne_realign.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "offline",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
# The figures that the benchmarks have saved, as substitutions for every page.
rst_epilog = "".join(
    path.read_text("utf-8")
    for path in sorted(Path(__file__).with_name("results").glob("*.txt"))
)
autodoc_default_options = {"members": True, "inherited-members": "tuple"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {
    "Raw": "mne.io.Raw",
    "ConductorModel": "mne.bem.ConductorModel",
    "Transform": "mne.transforms.Transform",
    "mne.Transform": "mne.transforms.Transform",
    **{
        name: f"mne.{name}"
        for name in (
            "Covariance",
            "Epochs",
            "Evoked",
            "Forward",
            "Info",
            "SourceSpaces",
        )
    },
    **{
        name: f"mne_realign.{name}" for name in mne_realign.__all__ if name[0].isupper()
    },
}

html_theme = "pydata_sphinx_theme"
html_math_renderer = "mathml"
html_title = "mne_realign"
html_show_sourcelink = False
html_sidebars = {"*": []}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "gallery_setup.first_things_first",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "reset_modules": ("matplotlib", "gallery_setup.strict_and_quiet"),
}


def write_command_reference(_app):
    """Put each subcommand's ``--help`` where commands.rst includes it."""
    (commands,) = (
        a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    sections = (
        f"{name}\n{'-' * len(name)}\n\n.. code-block:: "
        f"text\n\n{textwrap.indent(parser.format_help(), '   ')}"
        for name, parser in commands.choices.items()
    )
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    (folder / "commands.inc").write_text("\n".join(sections), encoding="utf-8")


def setup(app):
    app.connect("builder-inited", write_command_reference)
