import json

import h5py
import numpy as np
import pytest

from tofstream.sources.bridges.ionicon_cycle import parse_tables
from tofstream.sources.files.ionicon import IoniconFile
from tofstream.sources.files.tofwerk import TofwerkFile

TRANSMISSIONS = [((21.0, 0.25), (79.0, 1.0)), ((21.0, 0.5), (79.0, 1.0))]
PRIMARY_IONS = [((21.0, 500.0), (39.0, 250.0)), ((31.0, 270.0), (34.0, 240.0))]
DRIFT = ["Udrift", "p-Drift", "T-Drift", "E/N"]


def ionicon_file(path, names, indices):
    with h5py.File(path, "w") as file:
        file["SPECdata/Intensities"] = np.ones((len(indices), 10))
        file["SPECdata/Times"] = [[k, k, 3.8e9 + k, k] for k in range(len(indices))]
        file["AddTraces/PTR-Reaction/Data"] = [[600, 2.4, 60, 120, *pair] for pair in indices]
        file["AddTraces/PTR-Reaction/Info"] = [name.encode() for name in DRIFT + names]
        for group, tables in (("PTR-Transmission", TRANSMISSIONS), ("PTR-PrimaryIons", PRIMARY_IONS)):
            file[f"{group}/Descriptions"] = [b"one", b"two", b""]
            file[f"{group}/Masses_Factors"] = [*map(np.transpose, tables), np.zeros((2, 2))]
    with IoniconFile(path) as file:
        return [(one.primary_ions, one.transmission) for one in file], " ".join(file.notes)


@pytest.mark.parametrize("names", [["PrimionIdx_Act", "TransmissionIdx_Act"], ["a", "b"]])
def test_each_cycle_has_the_tables_that_were_active(tmp_path, names):
    tables, notes = ionicon_file(tmp_path / "a.h5", names, [(0, 1), (1, 0)])
    assert tables == [(PRIMARY_IONS[0], TRANSMISSIONS[1]), (PRIMARY_IONS[1], TRANSMISSIONS[0])] and "table" not in notes


def test_a_file_that_does_not_say_which_is_active_is_told_of(tmp_path):
    tables, notes = ionicon_file(tmp_path / "a.h5", [], [(), ()])
    assert tables[0] == (PRIMARY_IONS[0], TRANSMISSIONS[0]) and "marks none of its transmission tables" in notes
    tables, notes = ionicon_file(tmp_path / "a.h5", ["PrimionIdx", "TransmissionIdx"], [(0, 2), (0, 2)])
    assert tables[0] == (PRIMARY_IONS[0], None) and "marks as active is empty" in notes


def test_the_live_tables_are_chosen_by_each_cycles_traces():
    value = {
        "TransSets": {
            "Transsets": [{"Name": name, "Mass": [21, 0], "Value": [k + 1, 0]} for k, name in enumerate("ab")]
        },
        "PISets": {"PiSets": [{"PriIonSetName": "H3O+", "PriIonSetMasses": [21.022], "PriIonSetMultiplier": [500]}]},
    }
    tables = parse_tables(json.dumps({"DataElement": {"Value": value}}).encode())
    aux = {"AddTraces/PTR-Reaction/TransmissionIdx": 1.0}
    assert tables.active_transmission(aux) == ((21, 2),) and tables.active_primary_ions(aux) == ((21.022, 500),)


def test_a_real_file_brings_its_primary_ions_and_its_interpolation(samples):
    with TofwerkFile(samples / "Control1.h5") as file:
        spectrum = next(iter(file))
    assert spectrum.primary_ions[0] == pytest.approx((21.022, 500)) and spectrum.interpolation == "pchip"
