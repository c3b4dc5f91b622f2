"""Certificates and mounts: incidence angle modifiers, ISO 9806 editions and assumed values."""

import numpy as np
import pytest
from paths import DATA, OHIO
from pvlib import iam
from pytest import approx

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.schemas.collector import Certificate, Collector, check_certificate
from collectorlab.simulation.collector_field import load_system_rating

COMPLETE = {"eta0b": 0.8, "kd": 0.9, "a1": 3, "a2": 0.01, "a5": 7000, "b0": 0.1}


@pytest.mark.parametrize("angles", [[50], [0, 50, 90], [40], [20, 50]])
def test_sparse_iam_table_matches_pvlib_ashrae(angles):
    table = {angle: float(iam.ashrae(angle, 0.18)) for angle in angles}
    aoi = np.arange(0.0, 90)
    actual = Certificate(eta0b=0.8, a1=3, iam=table).compute_beam_iam(aoi)
    assert actual == approx(iam.ashrae(aoi, 0.18))


def test_dense_iam_table_is_interpolated_linearly():
    certificate = Certificate(eta0b=0.8, a1=3, iam={30: 0.98, 60: 0.82})
    assert certificate.compute_beam_iam(np.array([15, 45, 75])) == approx([0.99, 0.9, 0.41])


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ({"a5": 7.3}, "kJ"),
        ({"b0": 0.92}, "iam: {50: 0.92}"),
        ({"b0": -0.1}, "other sign"),
        ({"a2": 1.5}, "far above"),
    ],
)
def test_implausible_parameter_is_refused(override, expected):
    with pytest.raises(lab.InputError) as error:
        Certificate(**COMPLETE | override).require_unambiguous(None)
    assert expected in str(error.value)


def test_sparse_iam_table_above_one_is_reported():
    certificate = Certificate(**COMPLETE, iam={50: 1.3})
    (warning,) = check_certificate(certificate, None, kd="", a5="")
    assert warning.code == "certificate_implausible" and "too few angles" in warning.message


def test_annual_rating_reports_assumed_parameters():
    _, (warning,) = load_system_rating(lab.load_system(DATA / "format_1/system.yaml"))
    assert warning.code == "certificate_incomplete" and "`kd`" in warning.message


MINIMAL = {"eta0b": 0.7, "a1": 3}
TUBES = {"iam_transversal": {60: 1.4}, "iam_longitudinal": {60: 0.8}}


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ({}, 1),
        ({"b0": 0.1, "b1": 0.05}, 0.85),
        ({"iam": {60: 0.75}}, 0.75),
        ({"iam": {60: 0.75}, "b0": 0.1}, 0.75),
        (TUBES, 1.2 * 0.8),
    ],
)
def test_beam_iam_in_all_forms(form, expected):
    # Analytic: at 60° the secant is 2, and the tables are straight between their points.
    actual = Certificate(**MINIMAL, **form).compute_beam_iam(60, transversal=30, longitudinal=60)
    assert actual == approx(expected)


def test_biaxial_iam_requires_both_angles():
    with pytest.raises(lab.InputError, match="across and along"):
        Certificate(**MINIMAL, **TUBES).compute_beam_iam(60)


def test_system_rejects_multiple_iam_forms():
    unrated = lab.load_system(OHIO).changed(collector={"rating": None, "fit": "fit.json"})
    both = MINIMAL | {"iam": {60: 0.75}, "b0": 0.1}
    with pytest.raises(lab.InputError, match="rating: give one angle modifier"):
        unrated.changed(collector={"rating": both, "fit": None})


def test_changed_preserves_unset_kd():
    assert not Certificate(**MINIMAL).changed(a1=4).has_kd
    assert Certificate(**MINIMAL, kd=1).changed(a1=4).has_kd


def test_transversal_iam_is_zero_at_90_degrees():
    table = {20: 1.05, 40: 1.25, 60: 1.4, 70: 1.2}
    tubes = Certificate(eta0b=0.6, a1=1, iam_transversal=table, iam_longitudinal={70: 0.7})
    # On the straight line from 1.2 at 70° to 0 at 90°.
    for transversal, expected in [(70, 1.2), (80, 0.6), (90, 0)]:
        assert tubes.compute_beam_iam(transversal, transversal, 0) == pytest.approx(expected)


IAM_TABLE = {30: 0.98, 60: 0.82}


def make_collector(certificate=MINIMAL, **keys):
    content = {"area": 2, "tilt": 30, "azimuth": 180, "certificate": certificate} | keys
    return validate_document(Collector, content, "rig")


def test_gain_and_loss_include_all_iso9806_terms():
    # By hand, for a wind of 2 m/s above the reference.
    terms = {"kd": 0.9, "a2": 0.01, "a3": 1, "a4": 0.5, "a6": 0.02, "a7": 0.05, "a8": 1e-6}
    certificate = Certificate(**MINIMAL, **terms, wind_reference=3)
    assert certificate.compute_gain(0.5, 800, 100, wind=5, net_longwave=-100) == approx(
        343 - 36 - 50 + 10
    )
    assert certificate.compute_loss(20, wind=5) == approx(60 + 4 + 40 + 0.16)


@pytest.mark.parametrize(
    ("override", "kind"),
    [
        ({}, None),
        ({"kd": 0}, "concentrating"),
        ({"a1": 12}, "unglazed"),
        ({"iam_transversal": {60: 1.4}, "iam_longitudinal": IAM_TABLE}, "tubes"),
        ({"iam_transversal": IAM_TABLE, "iam_longitudinal": IAM_TABLE}, None),
    ],
)
def test_kind_is_inferred_from_certificate(override, kind):
    assert make_collector(MINIMAL | override).effective_kind == kind
    assert make_collector(MINIMAL | override, kind="flat_plate").effective_kind == "flat_plate"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ({"c1": 3}, "one constant"),
        ({"eta0hem": 0.7}, r"0\.85 \+ 0\.15"),
        ({"b1": 11, "b2": 2}, "its b1 as `a1`"),
        (
            {"iam_transversal": {-30: 1.1, 30: 1}, "iam_longitudinal": IAM_TABLE},
            "transversal.*sides",
        ),
    ],
)
def test_ambiguous_certificate_is_rejected(override, message):
    with pytest.raises(lab.InputError, match=message):
        make_collector(MINIMAL | override)


def test_misspelled_kind_gets_suggestion():
    with pytest.raises(lab.InputError, match="Did you mean 'flat_plate'"):
        make_collector(kind="flat plate")


def test_mount_is_required_except_for_concentrator():
    with pytest.raises(lab.InputError, match="`tilt` and `azimuth`"):
        make_collector(kind="tubes", tilt=None, azimuth=None)


def test_stored_tube_and_dish_rigs_load():
    rig = lab.load_rig(DATA / "format_1_additions/rig_tubes.yaml")
    tubes, certificate = rig.collector, rig.collector.certificate
    assert (tubes.kind, tubes.tubes_run, tubes.rows.pitch) == ("tubes", "across", 3.5)
    assert (certificate.a7, certificate.a8, certificate.wind_reference, rig.site.horizon[90]) == (
        0.01,
        1e-9,
        3,
        12,
    )
    dish = lab.load_rig(DATA / "format_1_additions/rig_dish.yaml").collector
    certificate = dish.certificate
    assert dish.is_dual_axis
    assert (
        certificate.kd,
        certificate.a1,
        certificate.a3,
        certificate.a5,
        certificate.wind_reference,
    ) == (0, 0.1, 0.02, 2500, 0)
