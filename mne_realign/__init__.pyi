from . import viz
from ._simulation import SimulatedHead
from .coreg._coregister import coregister
from .coreg._result import Coregistration
from .coreg.sam._files import (
    read_sam_atlas,
    read_sam_hull,
    read_sam_transform,
    write_sam_transform,
)
from .coreg.sam._make_atlas import make_sam_atlas
from .forward._convert import read_head_model
from .forward._lead_field import compute_lead_field
from .forward._models import LocalSpheres, SingleShell, SingleSphere
from .io.fif._recording import FileEdit
from .movement._make import make_moving_realignment
from .movement._operator import MovingRealignment, read_realignment
from .pipeline._fieldtrip import realign_fieldtrip
from .pipeline._realign import realign
from .quality._agreement import Agreement, compare_runs
from .quality._assess import assess_quality
from .quality._record import Quality
from .realignment._make import make_realignment
from .realignment._operator import Realignment
from .realignment._verify import Residuals
from .realignment.output._rank import read_rank
from .sensors._elec import Elec, Opto, read_elec, read_opto
from .sensors._grad import Grad, read_grad
from .sensors._planar import planar_adjacency
from .study._results import RunResult
from .study._study import realign_study
from .tools.analysis._annot2labels import annot2labels
from .tools.analysis._change_baselines import change_baselines
from .tools.analysis._cov2proj import cov2proj
from .tools.analysis._fit_sphere_to_surf import fit_sphere_to_surf
from .tools.analysis._make_eeg_layout import make_eeg_layout
from .tools.analysis._sensitivity_map import sensitivity_map
from .tools.analysis._transform_points import transform_points
from .tools.analysis.derivations._derivations import (
    Derivations,
    apply_derivations,
    make_derivations,
    read_derivations,
)
from .tools.analysis.patches._add_patch_info import add_patch_info
from .tools.analysis.simulation._simu import simu
from .tools.edits._add_triggers import add_triggers
from .tools.edits._check_eeg_locations import check_eeg_locations
from .tools.edits._copy_processing_history import copy_processing_history
from .tools.edits._fix_mag_coil_types import fix_mag_coil_types
from .tools.edits._fix_stim14 import fix_stim14
from .tools.edits._list_versions import list_versions
from .tools.edits._mark_bad_channels import mark_bad_channels
from .tools.edits._show_fiff import show_fiff
from .tools.edits.privacy._anonymize import anonymize
from .tools.edits.rename._rename_channels import rename_channels

__all__ = [
    "Agreement",
    "Coregistration",
    "Derivations",
    "Elec",
    "FileEdit",
    "Grad",
    "LocalSpheres",
    "MovingRealignment",
    "Opto",
    "Quality",
    "Realignment",
    "Residuals",
    "RunResult",
    "SimulatedHead",
    "SingleShell",
    "SingleSphere",
    "add_patch_info",
    "add_triggers",
    "annot2labels",
    "anonymize",
    "apply_derivations",
    "assess_quality",
    "change_baselines",
    "check_eeg_locations",
    "compare_runs",
    "compute_lead_field",
    "copy_processing_history",
    "coregister",
    "cov2proj",
    "fit_sphere_to_surf",
    "fix_mag_coil_types",
    "fix_stim14",
    "list_versions",
    "make_derivations",
    "make_eeg_layout",
    "make_moving_realignment",
    "make_realignment",
    "make_sam_atlas",
    "mark_bad_channels",
    "planar_adjacency",
    "read_derivations",
    "read_elec",
    "read_grad",
    "read_head_model",
    "read_opto",
    "read_rank",
    "read_realignment",
    "read_sam_atlas",
    "read_sam_hull",
    "read_sam_transform",
    "realign",
    "realign_fieldtrip",
    "realign_study",
    "rename_channels",
    "sensitivity_map",
    "show_fiff",
    "simu",
    "transform_points",
    "viz",
    "write_sam_transform",
]

__version__: str
