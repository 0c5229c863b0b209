"""The fields that the model expects at both arrays, on one scale for all channels."""

from functools import cached_property

import numpy as np

from ...forward._fields import SplitTra
from ...forward._layer import SourceLayer
from ...forward._prior import (
    DipoleFields,
    FieldsAt,
    MonopoleFields,
    body_fields,
    heart_power,
    room_fields,
)
from ...forward._sss import sss_inner_basis, sss_matrix, sss_record
from ...sensors._grad import Grad

# The nominal noise of planar gradiometers (T/m) and of other sensors (T). Only the
# ratio matters: it is 85 to 91 in real Neuromag empty rooms, where MNE assumes 25.
FIELD_NOISE = 20e-15
PLANAR_NOISE = 88 * FIELD_NOISE
# The RMS fields of the eyes' currents and loops, and of the heart, over the brain's.
_BODY = (0.3, 0.07, 0.3)
# Uniform interference and its gradients, beside the brain's field. Magnetometers alone
# cannot tell them from deep sources, and have no gradiometers to protect from them.
_ROOM, _ROOM_FOR_MAGNETOMETERS = (1.0, 0.03), (0.03, 0.003)
NO_MOTION = np.eye(4)


def channel_noise(grad: Grad) -> np.ndarray:
    """Return the nominal noise of each channel."""
    return np.where(np.array(grad.chantype) == "megplanar", PLANAR_NOISE, FIELD_NOISE)


def scaled_room(grad: Grad, order: int) -> list[np.ndarray]:
    """Return the room's fields by degree, each as strong as a magnetometer's noise."""
    scale = FIELD_NOISE / channel_noise(grad)[:, np.newaxis]
    return [scale * part for part in room_fields(grad, order)]


def room_columns(grad: Grad) -> np.ndarray:
    """Return the interference that the default method expects, as eight columns."""
    gradiometers = {"meggrad", "megplanar"} & set(grad.chantype)
    weights = np.repeat(_ROOM if gradiometers else _ROOM_FOR_MAGNETOMETERS, (3, 5))
    return weights * np.hstack(scaled_room(grad, 2))


def interference(grad: Grad, order: int) -> np.ndarray:
    """Return the room's fields that the array can see, as columns of length 1."""
    columns = np.hstack(scaled_room(grad, order))
    lengths = np.linalg.norm(columns, axis=0)
    visible = lengths > 1e-3  # gradiometers see no uniform field
    return columns[:, visible] / lengths[visible]


class ExpectedFields:
    """The brain's and the body's fields, which move with the head.

    Rows are all channels of an array, in units of their nominal noise. The brain's
    columns come first, scaled so that the source's MEG channels have a mean power of 1,
    and the heart's last.
    """

    def __init__(
        self,
        source: Grad,
        destination: Grad,
        layer: SourceLayer,
        brain: DipoleFields | MonopoleFields,
    ) -> None:
        self._grads, self._layer, self._brain = (source, destination), layer, brain
        self._tra = {grad: SplitTra(grad.tra) for grad in self._grads}
        self._meg = np.char.startswith(source.chantype, "meg")
        # A montage has channels of its own, on which the filter cannot be rebuilt.
        plain = source.info is not None and set(source.label) <= set(
            source.info.ch_names
        )
        self._sss_record = sss_record(source.info) if plain else None
        self._source_brain = brain.bind(source)
        parts = self._parts(source, self._source_brain, NO_MOTION)
        sizes = [np.sqrt(np.mean(np.sum(p[self._meg] ** 2, axis=1))) for p in parts]
        # Gradiometers reject most of the heart, so it is sized as magnetometers see it.
        sizes[-1] = np.sqrt(np.mean(heart_power(source.chanpos[self._meg], layer)))
        sizes[-1] /= FIELD_NOISE
        self._scales = np.divide((1, *_BODY), sizes)
        self.n_brain, self.n_heart = parts[0].shape[1], parts[-1].shape[1]
        self.source = self._join(parts)
        self.center = layer.pos.mean(axis=0)

    def column_weights(self, body: tuple[float, float]) -> np.ndarray:
        """Return 1 for each of the brain's columns, and factors for eyes and heart."""
        weights = np.ones(self.source.shape[1])
        weights[self.n_brain :], weights[-self.n_heart :] = body
        return weights

    @cached_property
    def destination(self) -> np.ndarray:
        """The fields at the destination."""
        grad = self._grads[1]
        return self._join(self._parts(grad, self._brain.bind(grad), NO_MOTION))

    def source_at(self, motion: np.ndarray) -> np.ndarray:
        """Return the fields at the source array, moved."""
        if np.array_equal(motion, NO_MOTION):
            return self.source
        return self._join(self._parts(self._grads[0], self._source_brain, motion))

    def brain_mixtures(self, mixing: np.ndarray) -> FieldsAt:
        """Return the fields of mixtures of the brain's columns, as the source moves."""
        source = self._grads[0]
        fields_at = self._brain.bind(source, self._scales[0] * mixing)
        noise = channel_noise(source)[:, np.newaxis]

        def scaled_at(motion: np.ndarray) -> np.ndarray:
            if np.array_equal(motion, NO_MOTION):
                return self.source[:, : self.n_brain] @ mixing
            return fields_at(motion) / noise

        return scaled_at

    @cached_property
    def sss_range(self) -> np.ndarray | None:
        """Columns that span the source's data, if they have been through SSS."""
        source, record = self._grads[0], self._sss_record
        if record is None:
            return None
        inner = sss_inner_basis(source, record) / channel_noise(source)[:, np.newaxis]
        return inner / np.linalg.norm(inner, axis=0)

    @cached_property
    def sss(self) -> np.ndarray | None:
        """The matrix by which SSS has multiplied the source's fields, if known."""
        source, record = self._grads[0], self._sss_record
        matrix = None if record is None else sss_matrix(source, record)
        noise = channel_noise(source)
        return None if matrix is None else matrix * noise / noise[:, np.newaxis]

    def as_recorded(self, fields: np.ndarray) -> np.ndarray:
        """Return what the source's data hold of some fields: S A after SSS, else A."""
        return fields if self.sss is None else self.sss @ fields

    def _parts(
        self, grad: Grad, brain_at: FieldsAt, motion: np.ndarray
    ) -> list[np.ndarray]:
        parts = [
            brain_at(motion),
            *body_fields(grad, self._tra[grad], self._layer, motion),
        ]
        return [part / channel_noise(grad)[:, np.newaxis] for part in parts]

    def _join(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.hstack([p * s for p, s in zip(parts, self._scales, strict=True)])
