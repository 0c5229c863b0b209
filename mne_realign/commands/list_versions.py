"""List the versions of mne_realign and the software that it uses."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add no flags."""


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._list_versions import list_versions

    for name, version in list_versions().items():
        print(f"{name:<16}{version}")
