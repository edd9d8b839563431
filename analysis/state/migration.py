"""Reads saved state of format 1, which held each class's private attributes by name, and gives it as format 2.

It works on plain dicts and names no class, so it need not change when they do.
"""

from typing import Any

from numpy.typing import NDArray

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.ions import WRITTEN_MZ_ERROR, Ion
from tofstream.analysis.vocabulary.snapshot import Snapshot

Fields = dict[str, Any]


def from_format_1(snapshot: Snapshot, method: Method) -> Snapshot:
    tree = snapshot.tree
    decoder = _Decoder(snapshot.arrays)
    old = {name: decoder.decode(node) for name, node in tree["analysis"].items()}
    raw_sums = {name: decoder.decode(node) for name, node in tree.get("raw_sums", {}).items()}
    fingerprint = _fingerprint(tree["fingerprint"])
    is_of_particles = "classes" in old
    ions = _todays_ions(fingerprint["fitted_ions"], method)
    if ions is not None:
        _read_labels_as_today(decoder.records, fingerprint, ions)
        if not is_of_particles and old["quantifier"]:
            masses = fingerprint["unit_masses"]
            kept = [*range(masses), *(masses + place for place in ions)]
            old["quantifier"]["backgrounds"] = [signals[kept] for signals in old["quantifier"]["backgrounds"]]
    state = {
        "fingerprint": fingerprint,
        "position": tree.get("position"),
        "analysis": None if is_of_particles else _analysis(old),
        "particles": _particles(old) if is_of_particles else None,
        "raw_sums": {
            "interval_and_category": raw_sums.get("period"),
            "sums": [_raw_sum(one) for _, one in raw_sums.get("sums", [])],
        },
    }
    return Snapshot.of(state, 2)


class _Decoder:
    """Objects become dicts, and dicts become lists of pairs. An object that was saved twice comes back as one."""

    def __init__(self, arrays: list[NDArray[Any]]) -> None:
        self._arrays = arrays
        self._by_number: dict[int, Fields] = {}
        self.records: list[tuple[str, Fields]] = []  # each with the name of its class

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        value = node["value"]
        if node["kind"] == "array":
            return self._arrays[value]
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if value is None:
            return self._by_number[node["number"]]
        if not isinstance(value, dict):
            return value  # a flag or a state
        fields = {name: self.decode(item) for name, item in value.items()}
        self.records.append((node["kind"], fields))
        if "number" in node:
            self._by_number[node["number"]] = fields
        return fields


def _fingerprint(old: list[Any]) -> Fields:
    fitted_ions, layout, categories, digitizer = old
    return {
        "fitted_ions": fitted_ions,
        "categories": categories,
        **dict(zip(("calibrants", "species", "unit_masses", "interval_seconds"), layout, strict=True)),
        **dict(zip(("bin_width", "single_ion_signal", "counting", "extractions"), digitizer, strict=True)),
    }


def _renamed(old: Fields, **new_to_old: str) -> Fields:
    """The same fields, some under new names."""
    new_name = {old_name: name for name, old_name in new_to_old.items()}
    return {new_name.get(name, name): value for name, value in old.items()}


def _without(old: Fields, *names: str) -> Fields:
    return {name: value for name, value in old.items() if name not in names}


def _order(old: Fields) -> Fields:
    return dict(zip(("run", "seq", "time"), old["latest"], strict=True))


def _analysis(old: Fields) -> Fields:
    follower = old["follower"]
    return {
        "intake": {
            "valve": _renamed(old["states"], state="settled_state", switch_time="switched_at"),
            "order": _order(old["order"]),
        },
        "calibrator": _renamed(follower, spectrum_format="format") | {"tuning": _tuning(follower["tuning"])},
        "model": {"version": old["model_version"]},
        "peak_watch": _renamed(old["watch"], reported="seen"),
        "categories": old["categories"],
        "intervals": _intervals(old["intervals"], follower["tuning"], old["usual_rate"]),
        "species": {"aerosol": _aerosol(old["quantifier"]) if old["quantifier"] else None},
    }


def _tuning(old: Fields | None) -> Fields | None:
    if old is None:
        return None
    state, duration = old["meter"]["kind"]
    meter = _renamed(
        _without(old["meter"], "kind"),
        first_cells="starts",
        stop_cells="stops",
        window_bins="bins",
        recent_rates="recent",
        differences="count",
    )
    kept = ("grid", "noise", "settled", "spectra_seen", "seconds_learned", "holds_only_first_sum")
    learner = {name: old[name] for name in kept} | {
        "rolling_sum": {name: old[name] for name in ("cells", "seconds", "spectra", "clipped_seconds")},
        "library_matches": old["support"],
        "model": old["model"] | {"own_shapes": dict(old["model"]["own_shapes"])},
        "noise_meter": meter | {"recent_state": state, "recent_duration": duration},
    }
    return {
        "recorded_bins": old["ranges"],
        "units_known": old["units_known"],
        "drift": _renamed(old["drift"], step_variances="wander", filters="bank", best_filter="best"),
        "learner": learner,
    }


def _intervals(old: Fields, current_tuning: Fields | None, usual_rates: list[Any]) -> Fields:
    is_current = old["tuning"] is current_tuning
    background = _renamed(
        _without(old["background"], "size", "lifetime_seconds"),
        earlier_block="earlier",
        latest_block="latest",
        samples_since="waiting",
        samples_between="between",
    )
    return {
        "open_interval": _open_interval(old["open"]) if old["open"] else None,
        "cut_time": old["cut_at"],
        "sample": old["sample"],
        "own_background": old["own_background"],
        "background": background,
        "on_current_tuning": is_current,
        "earlier_tuning": None if is_current else _tuning(old["tuning"]),
        "empty_spectra": {"usual_rates": usual_rates},
    }


def _open_interval(old: Fields) -> Fields:
    last = {f"last_{name}": old["last"][name] for name in ("run", "seq", "time", "duration")}
    more = {"first_time": old["first"]["time"], "transmission": old["last"]["transmission"], "aux": dict(old["aux"])}
    return _without(old, "first", "last") | last | more


def _aerosol(old: Fields) -> Fields:
    return {
        "actris_flags": _renamed(old["actris"], previous_values="previous"),
        "hoa_constant": old["hoa_constant"],
        "recent_backgrounds": old["backgrounds"],
    }


def _particles(old: Fields) -> Fields:
    sums = old["open"]
    if sums is not None:
        sums = _without(sums, "last") | {"last_run": sums["last"]["run"], "last_seq": sums["last"]["seq"]}
    return {"classes": old["classes"], "open_interval": sums, "started": old["started"], "order": _order(old["order"])}


def _raw_sum(old: Fields) -> Fields:
    return old | {"first": old["first"] | {"aux": dict(old["first"]["aux"])}, "aux": dict(old["aux"])}


def _todays_ions(saved: list[list[Any]], method: Method) -> dict[int, Ion] | None:
    """The fitted ions, by their places among the saved labels and m/z; those that are new are left out.

    None if each saved ion is there as it was, or the user has taken one away.
    """
    today = {(ion.label, round(ion.mz, 4)) for ion in method.fitted}
    if all((label, mz) in today for label, mz in saved):
        return None
    calibrant_mz = {ion.mz for ion in method.calibrants}
    ions = {}
    for ion in method.fitted:
        slack = WRITTEN_MZ_ERROR if ion.atoms or ion.mz in calibrant_mz else 0.0
        same = [k for k, (label, mz) in enumerate(saved) if label == ion.label and abs(mz - round(ion.mz, 4)) <= slack]
        if same:
            ions[same[0]] = ion
    twins = [mz for k, (_, mz) in enumerate(saved) if k not in ions]
    if not all(any(abs(ion.mz - mz) <= WRITTEN_MZ_ERROR for ion in ions.values()) for mz in twins):
        return None
    return ions


def _read_labels_as_today(records: list[tuple[str, Fields]], fingerprint: Fields, ions: dict[int, Ion]) -> None:
    """An early state may know a label such as `acetone 59.049` by its written m/z, and hold the calibrant that it
    stands for as a second ion. Today the label is that ion, at the exact m/z.
    """
    places = list(ions)
    renumbered = {old: new for new, old in enumerate(places)}
    for kind, fields in records:
        if kind == "Tuning":
            fields["clipped_seconds"] = fields["clipped_seconds"][places]
        elif kind == "Rates":
            fields.update({name: values[places] for name, values in fields.items() if name.startswith("ion")})
        elif kind == "OpenInterval":
            fields["saturated_ions"] = [renumbered[ion] for ion in fields["saturated_ions"] if ion in renumbered]
        elif kind == "PeakModel":
            fields["own_shapes"] = []  # they are relative to the written m/z, and are learned again on restoring
    fingerprint["fitted_ions"] = [(ion.label, round(ion.mz, 4)) for ion in ions.values()]
