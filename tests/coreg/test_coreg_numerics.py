import tracemalloc

import cortex_scenes as scenes
import meg_scenes
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.spatial import Delaunay

import mne_realign as mr
from mne_realign._mne import get_ico_surface
from mne_realign.coreg._cortex import (
    Cortex,
    Patches,
    PatchSize,
    links_of_triangles,
    thin,
)
from mne_realign.coreg._covariance import Band, band_covariance, measure
from mne_realign.coreg._fields import Conductor
from mne_realign.coreg._objective import Objective, SourceModel, Term
from mne_realign.coreg._pose import matrix_pose, pose_matrix
from mne_realign.coreg._threads import make_mapper
from mne_realign.coreg.sam._score import (
    MeshScore,
    SamOptions,
    SamScore,
    eligible_vertices,
)
from mne_realign.forward._convert import as_head_model

BAND, ROWS = Band(17, 25), np.arange(151)
MOVE = pose_matrix(np.array([3.0, -2, 4, 2, -1, 3]), np.array([0, 0.01, 0.05]))
RR, NN = (scenes.cortex()[key][::20] for key in ("rr", "nn"))


def sensors_for(info, bem):
    grad = mr.Grad.from_info(info, accuracy="normal")
    return Conductor(as_head_model(bem, scenes.TRUE)), grad.pick(grad.meg_label)


def column_errors(found, truth):
    return np.linalg.norm(found - truth, axis=0) / np.linalg.norm(truth, axis=0)


@pytest.mark.parametrize(
    ("conductor", "system", "limit"),
    [
        ("bem", "grade 3", 0.01),
        ("bem", "neuromag", 0.01),
        ("sphere", "grade 3", 1e-3),
    ],
)
def test_moved_sensors_match_mne(conductor, system, limit):
    head = meg_scenes.head(conductor)
    info = head.make_info() if system == "neuromag" else meg_scenes.compensated_info()
    model, grad = sensors_for(info, head.bem)
    levels = meg_scenes.levels(info)
    found = model.lead_field(grad, MOVE, model.dipoles(RR, NN))[0]
    info["dev_head_t"] = mne.Transform(
        "meg", "head", MOVE @ info["dev_head_t"]["trans"]
    )
    errors = column_errors(found / levels, head.fields(info, RR, NN) / levels)
    assert np.median(errors) < limit
    assert np.quantile(errors, 0.95) < 5 * limit


def test_a_round_shell_gives_the_field_of_a_sphere():
    head, ball = meg_scenes.head(), get_ico_surface(3)
    shell = mr.SingleShell(head.bem["r0"] + 0.085 * ball["rr"], ball["tris"])
    inside = np.linalg.norm(RR - head.bem["r0"], axis=1) < 0.075
    model, grad = sensors_for(scenes.ctf_info(), shell)
    found = model.lead_field(grad, np.eye(4), model.dipoles(RR[inside], NN[inside]))[0]
    truth = head.fields(scenes.ctf_info(), RR[inside], NN[inside])
    assert np.median(column_errors(found, truth)) < 0.01


def test_pose_round_trip():
    pivot = np.array([0, 0.01, 0.05])
    assert_allclose(matrix_pose(MOVE, pivot), [3, -2, 4, 2, -1, 3])
    assert_allclose(MOVE @ np.r_[pivot, 1], [0.003, 0.008, 0.054, 1])


def test_gradient_is_that_of_the_likelihood(raw):
    model, grad = sensors_for(raw.info, scenes.bem())
    cortex, pose = Cortex(RR, NN, RR.mean(axis=0)), np.array([3.0, -2, 4, 2, -1, 3])
    sources = SourceModel(
        model,
        Cortex(*(scenes.cortex()[k][::4] for k in ("rr", "nn")), cortex.centroid),
        fine=False,
    )
    term = Term.of(grad, measure(raw.info, raw, None, BAND, None), cortex)
    term = term.calibrated(sources, pose)
    objective = Objective.at(pose, [term], sources, make_mapper(1))
    point = objective(pose)
    (fit,), evidence = point.explanations, term.evidence
    noise = np.linalg.inv(fit.precision) - fit.brain
    data = evidence.subspace @ evidence.measurement.data @ evidence.subspace.T

    def likelihood(pose):
        """Use exact lead fields, where the objective moves them by a matrix."""
        fields = sources.fields(grad, pose, evidence).astype(float)
        model = (fields.T * fit.powers) @ fields + noise
        return np.trace(np.linalg.solve(model, data)) + np.linalg.slogdet(model)[1]

    steps = 0.05 * np.eye(6)
    expected = [(likelihood(pose + s) - likelihood(pose - s)) / 0.1 for s in steps]
    assert np.linalg.norm(point.gradient - expected) < 0.1 * np.linalg.norm(expected)
    assert_allclose(objective.source_gradients(point).sum(0), point.gradient, atol=1e-3)


@pytest.mark.parametrize("has_triangles", [True, False])
def test_patches_have_their_size_and_stay_on_their_bank(has_triangles):
    flat = np.random.default_rng(0).uniform(-0.03, 0.03, (2000, 2))
    rr = np.vstack([np.c_[flat, np.full(2000, z)] for z in (0, 0.001)])
    nn, tris = (
        np.repeat([[0, 0, 1.0], [0, 0, -1]], 2000, axis=0),
        Delaunay(flat).simplices,
    )
    tris = tris[np.ptp(flat[tris], axis=1).max(axis=1) < 0.006]
    links = links_of_triangles(np.vstack([tris, tris + 2000]), 4000)
    cortex = Cortex(rr, nn, np.zeros(3), links if has_triangles else None)
    middle = np.linalg.norm(rr, axis=1).argmin()
    impulse = np.float32(np.arange(4000) == middle)[:, np.newaxis]
    weights = Patches(cortex, [PatchSize(0.006, 4000)]).fields(impulse)[:, 0]
    assert not weights[2000:].any()
    variance = np.average(np.sum(rr[:, :2] ** 2, axis=1), weights=weights) / 2
    assert_allclose(np.sqrt(variance), 0.006, rtol=0.15)


def test_halves_are_the_earlier_and_the_later_data(raw):
    louder = raw.copy().apply_function(lambda x: x * np.repeat([1, 3], len(x) // 2))
    found = band_covariance(louder, ROWS, BAND)
    assert_allclose(np.trace(found.halves[1]) / np.trace(found.halves[0]), 9, rtol=0.25)
    assert_allclose(found.seconds, 240, rtol=0.01)


def test_band_covariance_matches_a_filter(raw):
    found, n_samples = band_covariance(raw, ROWS, BAND)[:2]
    filtered = raw.copy().filter(17, 25, l_trans_bandwidth=0.2, h_trans_bandwidth=0.2)
    expected = np.cov(filtered.get_data())
    assert np.linalg.norm(found - expected) < 0.04 * np.linalg.norm(expected)
    assert_allclose(n_samples, 2 * 8 * 240, rtol=0.03)


def test_bad_segments_joins_and_mains_stay_out(raw):
    clean = band_covariance(raw, ROWS, Band(17, 25, 20))[0]
    data = raw.get_data() + 3e-13 * np.sin(2 * np.pi * 20 * raw.times)
    data[:, 1000:1500] = np.nan
    data[:, 12000:] += 1e-9
    halves = [mne.io.RawArray(half, raw.info) for half in np.split(data, 2, axis=1)]
    dirty = mne.concatenate_raws(halves)
    with pytest.raises(ValueError, match="NaN"):
        band_covariance(dirty, ROWS, BAND)
    dirty.annotations.append(10, 5, "BAD_muscle")
    found = band_covariance(dirty, ROWS, Band(17, 25, 20))[0]
    assert np.linalg.norm(found - clean) < 0.1 * np.linalg.norm(clean)


def test_epochs_agree_with_raw(raw):
    epochs = mne.make_fixed_length_epochs(raw, 2.0)
    found, expected = (band_covariance(i, ROWS, BAND)[0] for i in (epochs, raw))
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_memory_is_flat(study):
    raw = mne.io.read_raw(study / "rest_raw.fif")
    tracemalloc.start()
    band_covariance(raw, ROWS, BAND)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * raw.n_times * len(ROWS)
    assert not raw.preload


def test_channels_projectors_and_rank(raw):
    raw = raw.copy().crop(0, 60)
    raw.info["bads"] = raw.ch_names[:2]
    raw.apply_function(lambda x: 0 * x, picks=[5])
    projs = mne.compute_proj_raw(raw, n_mag=3, n_grad=3)
    raw.apply_function(lambda x: x + 1e-12, picks=[5])
    found = measure(raw.add_proj(projs).info, raw, None, BAND, None)
    assert set(raw.ch_names) - set(found.names) == {raw.ch_names[i] for i in (0, 1, 5)}
    assert len(found.data) == 148 - 3
    for proj in projs:
        vector = dict(
            zip(proj["data"]["col_names"], proj["data"]["data"][0], strict=True)
        )
        assert_allclose(found.basis @ [vector[n] for n in found.names], 0, atol=1e-6)


def test_rank_after_sss(data):
    raw = mne.io.read_raw(data / "neuromag/sample_audvis_trunc_raw_sss.fif")
    rank = mne.compute_rank(raw.copy().pick("meg"), rank="info")["meg"]
    assert (
        rank - 3
        <= len(measure(raw.info, raw, None, Band(1, 40), None).data)
        <= rank
        < 90
    )


def test_lead_fields_pass_through_sss_like_the_data(info):
    noise = np.random.default_rng(0).standard_normal((306, 4000))
    raw = mne.io.RawArray(meg_scenes.levels(info) * noise, info)
    cleaned = mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04))
    found = measure(cleaned.info, cleaned, None, Band(1, 90), None)
    before, after = (found.basis / found.scale @ r.get_data() for r in (raw, cleaned))
    assert np.linalg.norm(before - after) < 0.02 * np.linalg.norm(after)


def test_thinning_keeps_the_banks_of_a_fold_apart():
    sheet = np.random.default_rng(0).uniform(0, 0.05, (20000, 3)) * [1, 1, 0]
    side = np.resize([1.0, -1], len(sheet))[:, None] * [0, 0, 1]
    thinned = thin(Cortex(sheet + 5e-4 * side, side, np.zeros(3)), 500)
    assert 350 < len(thinned.rr) <= 500
    assert_allclose(thinned.rr[:, 2], 5e-4 * thinned.nn[:, 2])


def plain_sam(cov, fields, normals, pinv=0, mu_factor=0.0):
    """Solve the two beamformers one vertex at a time."""
    values, vectors = (
        a[..., ::-1][..., : len(cov) - pinv] for a in np.linalg.eigh(cov)
    )
    flat = min(range(2, len(values) - 2), key=lambda k: values[k - 2] - values[k + 2])
    added = mu_factor * values[flat]
    inverse, rows = vectors / (values + added) @ vectors.T, []
    for lead, normal in zip(fields, normals, strict=True):
        gains, axes = linalg.eigh(
            lead.T @ inverse @ lead, lead.T @ inverse @ inverse @ lead
        )
        weights = inverse @ lead @ normal / (normal @ lead.T @ inverse @ lead @ normal)
        power = weights @ cov @ weights + added * weights @ weights
        z2 = power / ((values[flat] + added) * weights @ weights)
        cosine = abs(axes[:, -1] @ normal) / np.linalg.norm(axes[:, -1])
        rows.append((np.arccos(min(cosine, 1)), z2, gains[-1] / gains[0]))
    return np.transpose(rows)


@pytest.mark.parametrize(
    ("correlate", "options"),
    [
        (stats.pearsonr, {}),
        (stats.spearmanr, {"correlation": "spearman", "pinv": 5, "min_snr": 0.02}),
        (
            stats.kendalltau,
            {
                "correlation": "kendall",
                "mu_factor": 2.0,
                "max_angle": 1.4,
                "min_span": 0.2,
            },
        ),
    ],
)
def test_sam_score_matches_a_plain_loop(raw, correlate, options):
    options, (model, grad) = SamOptions(**options), sensors_for(raw.info, scenes.bem())
    axes = model.dipoles(RR, model.non_silent_axes(RR))
    fields = model.lead_field(grad, MOVE, axes).T.astype(float)
    cov = band_covariance(raw, ROWS, BAND)[0]
    angle, z2, span = plain_sam(cov, fields, NN, options.pinv, options.mu_factor)
    kept = (z2 > options.min_snr * z2.max()) & (angle <= options.max_angle)
    kept &= span >= np.quantile(span, options.min_span)
    mesh = MeshScore(
        model, grad, SamScore(measure(raw.info, raw, None, BAND, None), options), RR, NN
    )
    assert_allclose(mesh.scatter(MOVE).z2, z2[kept], rtol=1e-3)
    assert_allclose(mesh.scatter(MOVE).angle, angle[kept], atol=0.01)
    assert_allclose(mesh.score(MOVE), -correlate(angle[kept], z2[kept])[0], atol=1e-3)


def test_sam_in_a_sphere_and_with_few_vertices(raw):
    sensors = sensors_for(raw.info, meg_scenes.head().bem)
    scorer = SamScore(measure(raw.info, raw, None, BAND, None), SamOptions())
    assert MeshScore(*sensors, scorer, RR, NN).score(np.eye(4)) > 0
    assert np.isnan(MeshScore(*sensors, scorer, RR[:99], NN[:99]).score(np.eye(4)))


def test_eligible_vertices():
    rr = np.tile([[0, 0, 0.05], [0, 0, 0.03], [0, 0, 0.05]], (100, 1))
    nn = np.tile([[0.99, 0, 0.14], [1, 0, 0], [0.95, 0, 0.3]], (100, 1))
    cortex = Cortex(rr, nn, np.zeros(3))
    assert list(eligible_vertices(cortex, np.eye(4), SamOptions())) == list(
        range(0, 300, 3)
    )
    with pytest.raises(ValueError, match="Only 100 vertices"):
        eligible_vertices(cortex, np.eye(4), SamOptions(num_verts=101))
