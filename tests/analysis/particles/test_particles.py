import os
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import xarray
from ptr_and_particles import particles
from rig import Daemon, archived, tofstream, wait_for
from workloads import analyse, analysis_for, simulate

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.particles import ParticleInstrument
from tofstream.sources.files.particle_csv import ParticleFile

PARTICLES = [spectrum for spectrum, _ in islice(ParticleInstrument(weak_share=0.0).run(), 30)]


def as_csv(spectrum):
    rows = np.arange(spectrum.samples.shape[1])
    positive, negative = (
        ((rows - hint.parameters[1]) / hint.parameters[0]) ** 2 for hint in (spectrum.hint, spectrum.negative_hint)
    )
    lines = (
        f"{a:.4f},{b:g},{c:.4f},{d:g}"
        for a, b, c, d in zip(positive, spectrum.samples[0], negative, spectrum.samples[1], strict=True)
    )
    return "pos m/z,intensity (µV),neg m/z,intensity\n" + "\n".join(lines) + "\n"


def test_particles_are_calibrated_separated_and_classed():
    figures = particles(400, seed=1)
    assert figures["deviation before"] > 0.035 and figures["deviation after"] < 0.006
    assert figures["classes"] == 5 and figures["rightly classed"] > 0.93
    assert min(figures["[41K]+ against its truth"], figures["C3H5+ against its truth"]) > 0.99


def test_weak_particles_are_counted_and_flagged_and_the_average_shows_both_ions_at_41():
    run = simulate(analysis_for("spams"), ParticleInstrument(weak_share=0.3), 150)
    interval, flagged = run.intervals[0], run.flags == Flag.NO_CALIBRATION
    assert (
        25 < flagged.sum() == interval.value[run.layout.species.index("uncalibrated")] and interval.value.sum() == 150
    )
    mz = next(axis.values for axis in run.layout.axes if axis.name == "mz")
    potassium, valley, organic = np.interp([40.961, 41.0, 41.039], mz, interval.extras["average_spectrum"][0])
    assert valley < 0.5 * min(potassium, organic)


def test_the_preview_does_not_count_a_particle_twice():
    analysis = analysis_for("spams")
    analysis.preview(PARTICLES[:1] * 3)
    assert [row.category for row in analyse(analysis, PARTICLES[:1] * 4).rows] == ["unclassified"] * 3 + ["class_1"]


def test_an_impostor_beside_a_reference_is_left_out():
    spectrum = PARTICLES[0]
    samples = spectrum.samples.copy()
    samples[0, round(1500 * np.sqrt(56.07) - 300) + np.arange(-2, 3)] += [1e4, 5e4, 9e4, 5e4, 1e4]
    clean, spoiled = (
        analyse(analysis_for("spams", particles={"fewest_references": 4}), [one])
        for one in (spectrum, replace(spectrum, samples=samples))
    )
    assert spoiled.column("K+") == pytest.approx(clean.column("K+"), rel=0.01)


def test_a_spectrum_of_the_wrong_kind_is_flagged():
    assert analyse(analysis_for("spams"), [next(acsm().run())[0]]).flags == [Flag.BAD_SAMPLES]
    assert analyse(analysis_for("acsm"), PARTICLES[:1]).flags == [Flag.BAD_SAMPLES]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Particle 7;;;\n;;;\n" + text.replace(",", ";").replace(".", ",") + ";;;\n").encode("cp1252"),
    ],
)
def test_a_particle_reads_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "a.csv").write_bytes(save(as_csv(PARTICLES[0])))
    [spectrum] = ParticleFile(tmp_path / "a.csv")
    np.testing.assert_array_equal(spectrum.samples, PARTICLES[0].samples)
    ours, original = (analyse(analysis_for("spams"), [one]).ions() for one in (spectrum, PARTICLES[0]))
    np.testing.assert_allclose(ours, original, atol=0.5)


@pytest.mark.parametrize(("line", "damaged"), [(501, "1.0,n/a,1.0,2"), (1, "1.0,n/a,1.0,2"), (9, "#DIV/0!,1,1.0,2")])
def test_a_damaged_particle_is_refused_with_its_line(tmp_path, line, damaged):
    lines = as_csv(PARTICLES[0]).splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[: line - 1], damaged, *lines[line:]]))
    with pytest.raises(UserError, match=rf"a\.csv, line {line}:"):
        list(ParticleFile(tmp_path / "a.csv"))


def test_particles_do_not_wait_for_the_kernels_of_the_fit(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(as_csv(PARTICLES[0]))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    done = tofstream("process", tmp_path / "a.csv", "--profile", "spams", "--out", tmp_path / "out")
    assert done.returncode == 0 and "compiling" not in done.stderr
    assert {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbi")} == {"text"}


def test_a_folder_of_particles_goes_through_process_and_through_the_daemon(tmp_path, processes, broker):
    (folder := tmp_path / "particles").mkdir()
    for k, spectrum in enumerate(PARTICLES[:12]):
        (path := folder / f"1 ({k}).csv").write_text(as_csv(spectrum))
        os.utime(path, (1.7e9, 1.7e9))
    done = tofstream("process", folder, "--profile", "spams", "--as-live", "--out", tmp_path / "out")
    assert done.returncode == 0 and archived(tmp_path / "out", "run").tolist() == [f"1 ({k})" for k in range(12)]
    with xarray.open_datatree(next((tmp_path / "out").iterdir())) as tree:
        assert tree["species/value"].sum() == 12 and tree["species/average_spectrum"].dims == (
            "interval",
            "polarity",
            "mz",
        )

    messages, daemon = broker.listen(), Daemon(processes, "spams", f'mqtt.url = "{broker.url}"')
    assert tofstream("replay", folder, "--bind", daemon.endpoint).returncode == 0
    daemon.wait_until_processed(12)
    assert daemon.stop() == 0
    np.testing.assert_array_equal(archived(daemon.archive, "ion_rate"), archived(tmp_path / "out", "ion_rate"))
    wait_for(lambda: messages["species"])
    assert sum(entry["value"] for entry in messages["species"][0]["species"].values()) == 12
