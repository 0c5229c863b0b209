"""Realign a forward model as the data of a moving head are.

The data hold M(p) G(p), on average over the positions p, but the user's model is G(p0),
of one position. Having no noise, it is carried to the others better than data can
be. With A the fields of the layer's dipoles,

    G(p) = G(p0) + (A(p) - A(p0)) pinv(A(p0)) G(p0).
"""

import mne
import numpy as np

from .._names import find_names
from .._typing import OnMismatch
from ..forward._fields import SplitTra, sphere_field
from ..realignment._records import Operator
from ..realignment.output._forward import forward_sensors, realign_forward
from ..sensors._grad import Grad
from ..sensors._info import at_position, device_to_head
from ._course import Course, check_same_array
from ._matrices import Matrices, choose_anchors
from .tracking._trajectory import WITHIN_TRIAL, coordinates, displacements

_MODEL_ERROR = 1e-4  # the power of what the layer cannot express, over a channel's


def move_forward(
    mean: Operator,
    course: Course,
    matrices: Matrices,
    forward: mne.Forward,
    on_mismatch: OnMismatch,
) -> mne.Forward:
    """Return the model of the realigned data, given one at any head position."""
    sensors = forward_sensors(forward)
    check_same_array(mean, sensors, on_mismatch)
    start, positions = device_to_head(sensors), course.trajectory.positions
    if grade := sensors.compensation_grade:  # a model lacks the references
        sensors = at_position(mean.outputs.info, start)
    if grade and not (mean.outputs.same_device and sensors.compensation_grade == grade):
        # They are gone from the operator too, so the model's own position must serve.
        away = displacements(positions, start)
        if away.min() > WITHIN_TRIAL:
            raise ValueError(
                f"The head is never within {1e3 * away.min():.0f} mm of this forward "
                "model's position. Make it with dev_head_t set to op.positions[0]."
            )
        matrix = matrices.blend(matrices.blend_of[away.argmin()])
        return realign_forward(forward, mean, matrix, on_mismatch)

    grad, center = Grad.from_info(sensors, proj=False), mean.geometry.dipoles.mean(0)
    rows = find_names(mean.inputs.fitted_names, grad.label)
    noise = mean.inputs.noise[:, np.newaxis]
    tra = SplitTra(grad.tra[rows] * (rows >= 0)[:, np.newaxis] / noise)

    def fields(position: np.ndarray) -> np.ndarray:
        at = grad.transform(position @ np.linalg.inv(start))
        dipoles = mean.geometry.dipoles - center
        found = sphere_field(at.coilpos - center, at.coilori, tra, dipoles)
        return found.reshape(len(tra), -1)

    given = fields(start)
    gram = given @ given.T
    gram[np.diag_indices_from(gram)] += _MODEL_ERROR * np.diag(gram).mean()
    inverse = np.linalg.solve(gram, given).T / noise.T
    # The product is smooth in the position too, so a few anchors give its mean.
    good = np.flatnonzero(course.weights)
    anchors, weights = choose_anchors(coordinates(positions[good]))
    total = np.zeros_like(matrices.at_mean)
    for row, share in zip(good[anchors], course.weights[good] @ weights, strict=True):
        matrix = share * matrices.blend(matrices.blend_of[row])
        total += matrix + matrix @ (noise * (fields(positions[row]) - given) @ inverse)
    return realign_forward(forward, mean, total, on_mismatch)
