r"""Make SAM's atlas and hull.shape from a FreeSurfer subject.

Both lie in the CTF head frame of the recording, as the transform places them:

    mne_realign make_sam_atlas --subject ABCD --trans ABCD-trans.fif \
        --recording ABCD_rest_20190101_01.ds --out mri/ABCD
"""

import argparse

from ._shared_flags import add_kit_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    add = parser.add_argument
    add("-s", "--subject", required=True, help="the FreeSurfer subject")
    add("-d", "--subjects-dir", help="its parent folder (default: $SUBJECTS_DIR)")
    add("-t", "--trans", required=True, help="the head-to-MRI -trans.fif")
    add("-r", "--recording", required=True, help="a .ds, or raw data with fiducials")
    add("-o", "--out", required=True, help="the folder to write to")
    add("--surface", default="pial", choices=("pial", "smoothwm", "white"))
    add(
        "--name",
        default="atlas.txt",
        help="of the atlas; GIFTI if it ends in .gii (default: %(default)s)",
    )
    add("--overwrite", action="store_true", help="replace existing files")
    add_kit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Write the two files."""
    from ..coreg.sam._make_atlas import make_sam_atlas
    from ..io._recording import read_recording

    recording = args.recording
    if args.mrk or args.elp or args.hsp:
        recording = read_recording(recording, mrk=args.mrk, elp=args.elp, hsp=args.hsp)[
            0
        ].info
    for path in make_sam_atlas(
        args.subject,
        args.trans,
        recording,
        args.out,
        subjects_dir=args.subjects_dir,
        surface=args.surface,
        name=args.name,
        overwrite=args.overwrite,
    ):
        print(f"Wrote {path}")
