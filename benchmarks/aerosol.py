"""Aerosol species against simulated truth, with a measured organic spectrum.

TOFSTREAM_SAMPLES=folder python benchmarks/aerosol.py
"""

import csv
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from workloads import analysis_for, simulate

from tofstream.analysis.species.aerosol.elemental import ElementalAnalysis, family_of
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.ams import ams, chopped_inlet

TRUTH = {"Org": 8.0, "NO3": 3.0, "SO4": 4.0, "NH4": 2.4, "Chl": 0.5}
FILTERED = dict.fromkeys(TRUTH, 0.0)


def measured_sticks(samples):
    with (samples / "alpha_pinene_SOA_HR_sticks.csv").open(encoding="utf-8-sig") as file:
        return {row["formula"]: float(row["frac_abundance"]) for row in csv.DictReader(file)}


def measured_organics(samples):
    """Without the rare isotopes, which the simulator adds itself."""
    pattern = {}
    for label, share in measured_sticks(samples).items():
        if share > 0 and "j" not in label:
            pattern.setdefault(parse_ion(label).identity, [label, 0.0])[1] += share
    return dict(pattern.values())


def elemental_ratios(samples):
    """O:C and H:C of the measured sticks, by the Aiken-ambient and the improved-ambient method."""
    sticks = {
        label: share
        for label, share in measured_sticks(samples).items()
        if "j" not in label and family_of(parse_ion(label))
    }
    analysis, signals = ElementalAnalysis([parse_ion(label) for label in sticks]), np.array(list(sticks.values()))
    return [
        value
        for method in (analysis.aiken_ambient, analysis.improved_ambient)
        for value in vars(method(signals)).values()
    ]


def run_acsm(concentrations, intervals, seed=0, interval=600, inlet=None, aerosol=None, sections=None, **instrument):
    inlet = replace(inlet or AerosolInlet(), concentrations=lambda seconds: concentrations)
    instrument = replace(
        acsm(inlet), **{"duration": 2.0, "drift_ppm": lambda seconds: 100 * np.sin(seconds / 600)} | instrument
    )
    aerosol = {"ionisation_efficiency": 200} | (aerosol or {})
    analysis = analysis_for("acsm", aerosol=aerosol, species={"interval": interval}, **sections or {})
    return simulate(analysis, instrument, round(intervals * interval / instrument.duration), seed)


def run_ams(seconds, high_resolution, concentrations=TRUTH, organics=None, sections=None, **instrument):
    inlet = chopped_inlet(concentrations=lambda seconds: concentrations, **{"organics": organics} if organics else {})
    curve = {"v_large": 22.01, "v_gas": 686, "d_star": 5.41}
    analysis = analysis_for(
        "ams", **{"aerosol": {"ionisation_efficiency": 1.05e-6}, "size": {"curves": [curve]}} | (sections or {})
    )
    return simulate(analysis, replace(ams(inlet, high_resolution), **instrument), seconds)


def species(run, names=TRUTH, quantity="value"):
    """(interval, species)"""
    rows = [interval.extras.get(quantity, getattr(interval, quantity, None)) for interval in run.intervals]
    return np.array(rows)[:, [run.layout.species.index(name) for name in names]]


def mode_nm(run, interval=-1, name="Org"):
    """The centre of a log-normal through the upper half of the size distribution."""
    axes = {axis.name: axis.values for axis in run.layout.axes}
    mass = np.nan_to_num(run.intervals[interval].extras["size_distribution"][axes["size_species"].index(name)])
    crown = mass > 0.4 * mass.max()
    curve = np.polyfit(np.log(axes["diameter"][crown]), np.log(mass[crown]), 2)
    return float(np.exp(-curve[1] / (2 * curve[0])))


def show(title, values):
    print(f"{title:44}", "  ".join(f"{name} {value:7.3f}" for name, value in zip(TRUTH, values, strict=True)))


def main():
    samples, truth = Path(os.environ["TOFSTREAM_SAMPLES"]), np.array(list(TRUTH.values()))
    organics = measured_organics(samples)
    run = run_acsm(TRUTH, 6, inlet=AerosolInlet(organics=organics), duration=1.0)
    for quantity in ("value", "table_value", "fitted_value"):
        show(f"ACSM, mean {quantity} over truth", species(run, quantity=quantity).mean(axis=0) / truth)
    show("ACSM, largest relative error", np.abs(species(run) / truth - 1).max(axis=0))
    run = run_acsm(TRUTH | {"Org": 30.0, "NO3": 1.0}, 6, inlet=AerosolInlet(organics=organics))
    table, fitted = (species(run, ["NO3"], quantity).mean() for quantity in ("table_value", "fitted_value"))
    print(f"1 µg/m³ of nitrate in 30 of organics: table {table:.2f}, fitted {fitted:.2f}")

    run = run_acsm(FILTERED, 60, duration=4.0, inlet=AerosolInlet(transition_seconds=4.0))
    values = species(run)
    show(
        "filtered air, mean over its error",
        values.mean(axis=0) / (species(run, quantity="sigma").mean(axis=0) / 60**0.5),
    )
    show("detection limit, µg/m³", species(run, quantity="detection_limit").mean(axis=0))
    show(
        "detection limit over three times the scatter",
        species(run, quantity="detection_limit").mean(axis=0) / (3 * values.std(axis=0)),
    )

    reference = {"airbeam_reference": 1.009e5}
    aged, fresh = (
        run_acsm(TRUTH, 12, aerosol=reference, gain=gain) for gain in (lambda s: max(1 - s / 6000, 0.7), lambda s: 1.0)
    )
    show(
        "after 30 % of the gain is lost, over before", species(aged)[3:].mean(axis=0) / species(fresh)[3:].mean(axis=0)
    )

    print("sticks: O:C and H:C, Aiken-ambient and improved:", *(f"{value:.3f}" for value in elemental_ratios(samples)))
    for high_resolution in (False, True):
        run = run_ams(180, high_resolution, organics=organics)
        show(
            f"AMS, {'high-resolution' if high_resolution else 'compact'}, value over truth",
            species(run).mean(axis=0) / truth,
        )
        oxygen, hydrogen, state, by_excess = species(run, ["O:C", "H:C", "OSc", "OSc_mass_excess"])[-1]
        print(f"  O:C {oxygen:.3f}, H:C {hydrogen:.3f}, OSc {state:.2f}, by mass excess {by_excess:.2f}")
        print(f"  mode of a 480 nm distribution: {mode_nm(run):.0f} nm")


if __name__ == "__main__":
    main()
